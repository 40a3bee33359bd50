"""One session, written in the formats that have a clock of their own."""

import struct
from pathlib import Path

import mne
import numpy as np

RATE, NAMES = 250, ["C3", "Cz", "C4"]
CODES = {"left": 1, "right": 2}


def session(trials=8, seed=0):
    """Return (channels, samples) in microvolts, and (onset, class) of cues that come every six seconds."""
    rng = np.random.default_rng(seed)
    cues = list(zip(4.0 + 6 * np.arange(trials), rng.permutation(np.resize(list(CODES), trials)).tolist(), strict=True))
    return rng.normal(0, 10, (len(NAMES), (6 * trials + 6) * RATE)).round(2), cues


def times(data):
    return np.arange(data.shape[-1]) / RATE


def windows(data, cues, start=0.5, stop=3.5):
    return np.stack([data[:, round((t + start) * RATE) : round((t + stop) * RATE)] for t, _ in cues])


def pulses(data, cues, samples=5):
    line = np.zeros(data.shape[1])
    for onset, name in cues:
        line[round(onset * RATE) :][:samples] = CODES.get(name, name)
    return line


def raw_of(data, notes=(), trigger=None, name="STI", kind="stim"):
    """notes: (onset, text) or (onset, text, duration)."""
    extra = [] if trigger is None else [trigger]
    info = mne.create_info(NAMES + [name] * len(extra), RATE, ["eeg"] * len(NAMES) + [kind] * len(extra))
    onsets, texts, durations = zip(*[(*note, 0)[:3] for note in notes], strict=True) if notes else ([], [], [])
    raw = mne.io.RawArray(np.vstack([data * 1e-6, *extra]), info, verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, durations, texts))


def write_csv(path, header, rows, delimiter=","):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("".join(delimiter.join(map(str, row)) + "\n" for row in [header, *rows] if row))
    return path


def write_xdf(path, stamps, data, cues, names=NAMES, marker_rate=0):
    def chunk(tag, number, body):
        return b"\x04" + struct.pack("<IHI", len(body) + 6, tag, number) + body

    def stream(number, kind, rate, form, labels, stamped, rows):
        channels = "".join(f"<channel><label>{label}</label><unit>microvolts</unit></channel>" for label in labels)
        header = (
            f"<info><name>{kind}</name><type>{kind}</type><channel_count>{len(labels)}</channel_count><nominal_srate>"
            f"{rate}</nominal_srate><channel_format>{form}</channel_format><desc><channels>{channels}</channels></desc>"
        )
        samples = b"".join(b"\x08" + struct.pack("<d", t) + row for t, row in zip(stamped, rows, strict=True))
        return (
            chunk(2, number, f"{header}</info>".encode())
            + chunk(3, number, b"\x04" + struct.pack("<I", len(rows)) + samples)
            + b"".join(chunk(4, number, struct.pack("<dd", t, 0)) for t in (stamped[0], stamped[-1] + 1))
        )

    body = stream(1, "EEG", RATE, "float32", names, stamps, [row.astype("<f4").tobytes() for row in data.T])
    texts = [bytes([1, len(text)]) + text.encode() for _, text in cues]
    body += stream(2, "Markers", marker_rate, "string", ["marker"], [t for t, _ in cues], texts) if cues else b""
    Path(path).write_bytes(b"XDF:" + body)
    return path


def write_paused_edf(path, data, cues, kept, size=25):
    """EDF+D or BDF+D, of those records of `size` samples that are `kept` whole. The first holds all the cues."""
    kind, count, room = Path(path).suffix[1:].upper(), len(NAMES) + 1, 120
    width = 3 if kind == "BDF" else 2
    top, records = 2 ** (8 * width - 1) - 1, np.flatnonzero(kept.reshape(-1, size).all(1))

    def fields(length, *values):
        return b"".join(str(value).ljust(length).encode() for value in values)

    def each(length, signal, notes):
        return fields(length, *[signal] * len(NAMES), notes)

    head = (b"\xffBIOSEMI" if width == 3 else fields(8, 0)) + fields(80, "X X X X", "Startdate 01-JAN-2020 X X X")
    head += fields(8, "01.01.20", "00.00.00", 256 * (count + 1)) + fields(44, f"{kind}+D")
    head += fields(8, len(records), size / RATE) + fields(4, count) + fields(16, *NAMES, f"{kind} Annotations")
    head += each(80, "", "") + each(8, "uV", "") + each(8, -100, -1) + each(8, 100, 1) + each(8, -top, -top - 1)
    parts = [head + each(8, top, top) + each(80, "", "") + each(8, size, room) + each(32, "", "")]
    for record in records:
        digits = np.round(data[:, record * size : (record + 1) * size] / 100 * top).astype("<i4", order="C")
        notes = f"+{record * size / RATE:g}\x14\x14\0" + "".join(f"+{t:g}\x14{n}\x14\0" for t, n in cues if not record)
        parts += [digits.view("u1").reshape(-1, 4)[:, :width].tobytes(), notes.encode().ljust(room * width, b"\0")]
    Path(path).write_bytes(b"".join(parts))
    return path


def cells(items):
    """A MATLAB cell array."""
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = item
    return array


def structures(fields, rows):
    """A MATLAB structure array."""
    return np.array([tuple(row) for row in rows], dtype=[(name, object) for name in fields])
