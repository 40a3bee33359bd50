"""Whole commands against another checkout, in turn: python -m benchmarks.waiting OTHER_CHECKOUT"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.tasks import data_folder

# Through names that every release has. A step's time is the slope of a replay's time over its number of steps.
_DECISION = """
import sys, time, numpy as np, onnxruntime
options = onnxruntime.SessionOptions()
options.log_severity_level, options.intra_op_num_threads = 4, 1
session, times = onnxruntime.InferenceSession(sys.argv[1], options), []
x = np.float32(1e-5 * np.random.randn(1, 22, 1000))
for _ in range(500):
    start = time.perf_counter()
    session.run(None, {"eeg": x})
    times.append(time.perf_counter() - start)
print(np.median(times))
"""
_NOISE = """
import sys, mne, numpy as np
raw = mne.io.RawArray(1e-5 * np.random.default_rng(0).standard_normal((22, 250 * 200)), mne.create_info(22, 250, "eeg"))
cues = mne.Annotations(1 + 6 * np.arange(32), 0, ["left", "right", "feet", "tongue"] * 8)
raw.set_annotations(cues).save(sys.argv[1])
"""


def python(checkout: Path, folder: Path, *words: object) -> tuple[float, str]:
    start, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(
        [sys.executable, *map(str, words)], cwd=folder, env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    return time.perf_counter() - start, done.stdout


def streamed_step(checkout: Path, folder: Path) -> float:
    words = "-m", "eegdl", "stream", "wide.onnx", "--replay", "noise_raw.fif", "--speed", 0, "--publish", "", "--step"
    (few, short), (many, long) = (python(checkout, folder, *words, step) for step in (4, 0.25))
    return (many - few) / (len(long.splitlines()) - len(short.splitlines()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    args, data = parser.parse_args(), data_folder()
    *sessions, last = sorted(data.glob("graz-2b/sub-01_*"))
    runs = [data / "physionet" / "S007" / f"S007R{run}.edf" for run in ("04", "08", "12")]

    def command(*words: object):
        return lambda checkout, folder: python(checkout, folder, "-m", "eegdl", *words)[0]

    works = {
        "`train` on one `graz-2b` subject with `--test`": command(
            "train", *sessions, "--test", last, "--out", "run", "--overwrite"
        ),
        "The same with `--model csp-lda`": command(
            "train", *sessions, "--test", last, "--model", "csp-lda", "--out", "classical", "--overwrite"
        ),
        "`evaluate`, five folds of its sessions 1-3": command("evaluate", *sessions, "--out", "folds", "--overwrite"),
        "`export` of that default": command("export", "run", "--out", "model.onnx"),
        "`predict --step 0.25` on three PhysioNet runs": command("predict", "dense", *runs, "--step", 0.25),
        "A streamed step: 22 channels, 4 s at 250 Hz, ONNX": streamed_step,
        "One decision of that size in ONNX Runtime": lambda *place: float(
            python(*place, "-c", _DECISION, "wide.onnx")[1]
        ),
    }
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        sides = [(Path(__file__).parent.parent, Path(ours)), (args.other.absolute(), Path(theirs))]
        for side in sides:
            python(*side, "-c", _NOISE, "noise_raw.fif")
            command("train", runs[0], "--test", runs[1], "--set", "training.epochs=1", "--out", "dense")(*side)
            command("train", "noise_raw.fif", "--window", 0, 4, "--set", "training.epochs=1", "--out", "wide")(*side)
            command("export", "wide", "--out", "wide.onnx")(*side)
        print("| Work | Now | The other checkout | Ratio |\n|---|---|---|---|")
        for name, work in works.items():
            rounds = [[work(*side) for side in sides] for _ in range(args.repeats)]
            now, then = (statistics.median(seconds) for seconds in zip(*rounds, strict=True))
            cells = [f"{seconds:.1f} s" if seconds > 0.1 else f"{1000 * seconds:.1f} ms" for seconds in (now, then)]
            print(f"| {name} | {' | '.join(cells)} | {then / now:.2f}x |", flush=True)
        for run in ("run", "folds"):
            print(
                f"Accuracy of {run}:",
                *(json.loads((f / run / "metrics.json").read_text())["accuracy"] for _, f in sides),
            )


if __name__ == "__main__":
    main()
