"""Time and peak memory as the pool grows tenfold, and when a one-hour recording is cut. Linux only."""

import os
import tempfile
from pathlib import Path

import edfio
import mne
import numpy as np

from benchmarks.tasks import data_folder
from benchmarks.timing import command, whole_process

RNG = np.random.default_rng(0)


def measure(title, code):
    timing = whole_process(code)
    print(f"| {title} | {timing.seconds:.0f} s | {timing.megabytes / 1024:.2f} GB |", flush=True)


def pools(folder):
    """PhysioNet's 540 left and right trials, and ten copies with added noise as further subjects."""
    files = [f for f in sorted(data_folder().glob("physionet/S*/*.edf")) if int(f.stem[-2:]) % 4 == 0]
    for file in files:
        raw = mne.io.read_raw(file, preload=True, verbose="error")
        for copy in range(10):
            noisy = raw.copy().apply_function(
                lambda x: x + 1e-6 * RNG.standard_normal(x.shape, np.float32), channel_wise=False
            )
            (folder / str(copy)).mkdir(exist_ok=True)
            noisy.save(folder / str(copy) / f"sub-{copy}{file.stem[:4]}_run-{file.stem[-2:]}_raw.fif", verbose="error")
    *training, test = [str(file) for file in files if "S007" in file.name]
    for title, pool in (("540", folder / "0"), ("5,400", folder / "?")):
        flags = "--test", test, "--pool", pool, "--events", "T1=left,T2=right", "--out", folder / f"run{title}"
        measure(f"`train` with a pool of {title} trials x 64 channels", command("train", *training, *flags))


def long_recording(folder):
    samples = RNG.integers(-300, 300, 3_600_064, np.int16)
    signals = [
        edfio.EdfSignal.from_digital(
            samples[i:][:3_600_000], 1000, label=f"E{i}", physical_dimension="uV", physical_range=(-3276.8, 3276.7)
        )
        for i in range(64)
    ]
    cues = [edfio.EdfAnnotation(onset, None, ("left", "right")[onset // 8 % 2]) for onset in range(2, 3595, 8)]
    edfio.Edf(signals, annotations=cues).write(file := folder / "hour.edf")
    measure(
        "`read` of one hour x 64 channels x 1000 Hz (EDF, 450 trials)",
        f"import eegdl; assert len(eegdl.read('{file}')) == 450",
    )


if __name__ == "__main__":
    print("| Work | Time | Peak memory |\n|---|---|---|")
    for part in (long_recording, pools):
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["EEGDL_CACHE"] = str(Path(scratch, "cache"))
            part(Path(scratch))
