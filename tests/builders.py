"""Files for tests, written from simulated trials."""

import csv
import json
import socket
import struct
import sys
import time
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

ROOT = Path(__file__).parent.parent
EEGDL = [sys.executable, "-m", "eegdl"]
QUICK = {"training.steps": 12}
FAST = ("--model", "tangent-space")


def continuous(trials):
    """Return (channels, samples) and cue times: each trial follows its rest, and starts 0.5 s after its cue."""
    signal = np.concatenate(list(np.concatenate([trials.baseline, trials.data], 2)), 1).astype(float)
    period = (trials.baseline.shape[2] + trials.shape[2]) / trials.sfreq
    return signal, (trials.baseline.shape[2] - 62) / trials.sfreq + period * np.arange(len(trials))


def as_raw(trials):
    signal, cues = continuous(trials)
    raw = mne.io.RawArray(signal, mne.create_info(list(trials.channels), trials.sfreq, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(cues, 0, trials.labels))


def noise(seed, classes=("left", "right"), trials=40):
    """Sixteen channels with nothing to find, and a cue every six seconds."""
    rng, names = np.random.default_rng(seed), "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz"
    info = mne.create_info(names.split(), 125, "eeg")
    raw = mne.io.RawArray(rng.normal(0, 1e-5, (16, 125 * (6 * trials + 6))), info, verbose="error")
    labels = rng.permutation(np.resize(classes, trials))
    return raw.set_annotations(mne.Annotations(2 + 6 * np.arange(trials), 0, labels))


def with_pauses(seed, classes=("left", "right"), cues=12, duration=4.0):
    """A 10 Hz rhythm at C3 and C4, which the opposite hand quiets during its cue. At 100 Hz."""
    rng, onsets = (
        np.random.default_rng(seed),
        8 + 11 * np.arange(cues) + np.random.default_rng(seed).uniform(0, 2, cues),
    )
    times, labels = np.arange(100 * (11 * cues + 8)) / 100, np.resize(classes, cues)
    signal = rng.normal(0, 5e-6, (4, len(times)))
    for row, hand in ((1, "right"), (3, "left")):
        quiet = sum((times > at + 0.3) & (times < at + 4) for at in onsets[labels == hand])
        signal[row] += (
            1e-5 * (1 - 0.8 * quiet) * np.sin(2 * np.pi * 10.5 * times + rng.normal(0, 0.1, len(times)).cumsum())
        )
    raw = mne.io.RawArray(signal, mne.create_info(["Fp1", "C3", "Cz", "C4"], 100, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, duration, labels))


def write_raw(path, raw):
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.save(path, verbose="error") if path.suffix == ".fif" else raw.export(path, verbose="error")
    return path


def write_recording(path, trials):
    return write_raw(path, as_raw(trials))


def table_rows(trials, scale=1e6):
    """A header and rows of text: time, the channels, and a marker column."""
    signal, cues = continuous(trials)
    marks = dict(zip(np.round(cues * trials.sfreq).astype(int).tolist(), trials.labels.tolist(), strict=True))
    rows = [
        [f"{i / trials.sfreq:.3f}", *(f"{v * scale:.7g}" for v in row), marks.get(i, "")]
        for i, row in enumerate(signal.T)
    ]
    return [["time", *trials.channels, "marker"], *rows]


def write_table(path, rows, delimiter=",", encoding="utf-8", newline="\n"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes("".join(delimiter.join(row) + newline for row in rows).encode(encoding))
    return path


def write_gdf(path, microvolts, names, sfreq, events):
    """GDF 1.25 with float samples. events: (seconds, code)."""
    n, samples = microvolts.shape

    def each(text, size):
        return b"".join(item.encode().ljust(size) for item in text)

    header = b"GDF 1.25" + b" " * 160 + b"2008010112000000" + struct.pack("<q", 256 * (n + 1)) + bytes(44)
    header += struct.pack("<qIII", samples // sfreq, 1, 1, n) + each(names, 16) + b" " * 80 * n + each(["uV"] * n, 8)
    header += struct.pack(f"<{2 * n}d{2 * n}q", *([-1000] * n + [1000] * n) * 2) + b" " * 80 * n
    header += struct.pack(f"<{2 * n}I", *[sfreq] * n, *[16] * n) + bytes(32 * n)
    body = microvolts[:, : samples // sfreq * sfreq].reshape(n, -1, sfreq).transpose(1, 0, 2).astype("<f4").tobytes()
    table = b"\x01" + sfreq.to_bytes(3, "little") + struct.pack("<I", len(events))
    table += struct.pack(
        f"<{len(events)}I{len(events)}H", *(round(t * sfreq) + 1 for t, _ in events), *(c for _, c in events)
    )
    path.write_bytes(header + body + table)
    return path


def with_origin(trials, **fields):
    filled = {name: np.broadcast_to(value, len(trials)).copy() for name, value in fields.items()}
    return replace(trials, origin=replace(trials.origin, **filled))


def shuffled(trials, seed=0):
    return replace(trials, labels=np.random.default_rng(seed).permutation(trials.labels))


def accuracy(model, trials, align=None):
    return np.mean(np.array(model.info.signal.classes)[model.predict_proba(trials, align).argmax(1)] == trials.labels)


def read_csv(path):
    with Path(path).open(encoding="utf-8", newline="") as handle:
        return list(csv.DictReader(handle))


def probabilities(path):
    return np.array([[float(value) for key, value in row.items() if key.startswith("p_")] for row in read_csv(path)])


def metrics(folder):
    return json.loads((Path(folder) / "metrics.json").read_text())


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


SMALL_BACKBONES = {
    "CBraMod": {"n_layer": 1, "dim_feedforward": 32, "emb_dim": 16},
    "Labram": {"num_layers": 1, "n_chans": 128, "n_times": 1600},
    "BIOT": {"num_layers": 1, "embed_dim": 32, "num_heads": 2, "n_chans": 18},
    "EEGPT": {"depth": 1, "embed_dim": 32, "num_heads": 2, "sfreq": 256, "chan_proj_type": "none"},
    "EEGDINO": {"n_layer": 1, "dim_feedforward": 32},
    "LUNA": {"depth": 1},
    "EEGNet": {},
}


def backbone(name, **changes):
    """A small braindecode model, for another montage, window and number of classes than any test's trials."""
    from eegdl.models.braindecode import braindecode_class

    shape = {"n_outputs": 5, "n_chans": 4, "n_times": 800, "sfreq": 200}
    return braindecode_class(name)(**shape | SMALL_BACKBONES[name] | changes)


def save_backbone(name, folder="saved", **changes):
    backbone(name, **changes).save_pretrained(folder)
    return Path(folder)
