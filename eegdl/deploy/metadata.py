"""Reads the description that eegdl stores in an export, with neither torch nor an ONNX runtime."""

import zipfile
from collections.abc import Iterator
from pathlib import Path

from eegdl.deploy.pt2_check import archive_entries, read_entry

_KEY = "eegdl"
# Field numbers in onnx.proto: a model's metadata entries, and the two parts of an entry.
_METADATA_FIELD = 14
_KEY_FIELD = 1
_VALUE_FIELD = 2
# Protobuf's wire types.
_VARINT = 0
_LENGTH_DELIMITED = 2
_MAX_VARINT_BYTES = 10


def _read_varint(message: memoryview, start: int) -> tuple[int, int]:
    """Return the protobuf integer at `start`, and the position after it.

    Each byte gives seven bits, the lowest first. Its top bit says that another byte follows.
    """
    value = 0
    for index, byte in enumerate(message[start : start + _MAX_VARINT_BYTES]):
        value |= (byte & 0x7F) << (7 * index)
        if byte < 0x80:
            return value, start + index + 1
    raise ValueError("a number in it is cut short")


def _fields(message: memoryview) -> Iterator[tuple[int, memoryview]]:
    """Yield the number and the unparsed bytes of each text or nested message in a protobuf message."""
    position = 0
    while position < len(message):
        tag, position = _read_varint(message, position)
        field_number = tag >> 3
        wire_type = tag & 0b111
        if wire_type not in (_VARINT, _LENGTH_DELIMITED):
            raise ValueError("it is not an ONNX model")
        value, position = _read_varint(message, position)
        if wire_type == _LENGTH_DELIMITED:
            end = position + value
            if end > len(message):
                raise ValueError("it is cut short")
            yield field_number, message[position:end]
            position = end


def _onnx_description(path: Path) -> bytes:
    metadata = {}
    for number, content in _fields(memoryview(path.read_bytes())):
        if number == _METADATA_FIELD:
            entry = dict(_fields(content))
            key = bytes(entry.get(_KEY_FIELD, b""))
            metadata[key] = entry.get(_VALUE_FIELD, b"")
    return bytes(metadata[_KEY.encode()])


def _pt2_description(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        entries = archive_entries(archive)
        return read_entry(archive, entries[f"extra/{_KEY}"])


def read_description(path: Path) -> str:
    """Return the JSON text that describes the model in an .onnx or .pt2 file. The graph is not parsed."""
    if path.suffix == ".onnx":
        return _onnx_description(path).decode()
    return _pt2_description(path).decode()
