"""Packs a job for one of our own worker processes, without the large parts that it shares with other jobs."""

import io
import pickle
import uuid
from collections.abc import Mapping
from typing import Any

import cloudpickle

from eegdl.data.memory.shared import SessionSamples
from eegdl.data.recording import Recording
from eegdl.decoder.aligning import SessionCache

_SHARED_TYPES = (SessionSamples, Recording, SessionCache)


class Packer:
    """Pickles jobs. A shared part gets the same key in every job, so that a worker needs to get it only once."""

    def __init__(self) -> None:
        self._keys: dict[object, str] = {}

    def pack(self, job: object) -> tuple[bytes, dict[str, Any]]:
        """Return the job with keys in the place of its shared parts, and those parts by key."""
        keys = self._keys
        parts = {}

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, part: object) -> str | None:
                if not isinstance(part, _SHARED_TYPES):
                    return None
                if part not in keys:
                    keys[part] = f"{type(part).__name__}-{uuid.uuid4().hex}"
                parts[keys[part]] = part
                return keys[part]

        parcel = io.BytesIO()
        Pickler(parcel).dump(job)
        return parcel.getvalue(), parts


def unpack(parcel: bytes, parts: Mapping[str, Any]) -> Any:
    """Return the job that `Packer.pack` made into `parcel`, with its shared `parts` put back."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: str) -> Any:
            return parts[key]

    return Unpickler(io.BytesIO(parcel)).load()
