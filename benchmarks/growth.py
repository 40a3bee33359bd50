"""Time and peak memory as the pool grows tenfold, and when a one-hour recording is cut. Linux only."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import edfio
import mne
import numpy as np

from benchmarks.tasks import data_folder

RNG = np.random.default_rng(0)
PEAK = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]))\n"


def measure(title, code, cache):
    start, environment = time.perf_counter(), os.environ | {"EEGDL_CACHE": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", PEAK + code], check=True, capture_output=True, text=True, env=environment
    )
    print(
        f"| {title} | {time.perf_counter() - start:.0f} s | {int(done.stdout.split()[-1]) / 2**20:.2f} GB |", flush=True
    )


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
    own = [str(file) for file in files if "S007" in file.name]
    for title, pool in (("540", folder / "0"), ("5,400", folder / "?")):
        words = [
            "train",
            *own[:2],
            "--test",
            own[2],
            "--pool",
            str(pool),
            "--events",
            "T1=left,T2=right",
            "--out",
            str(folder / f"run{title}"),
        ]
        measure(
            f"`train` with a pool of {title} trials x 64 channels",
            f"from eegdl.cli.main import main; main({words})",
            folder / "cache",
        )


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
        folder,
    )


if __name__ == "__main__":
    print("| Work | Time | Peak memory |\n|---|---|---|")
    for part in (long_recording, pools):
        with tempfile.TemporaryDirectory() as scratch:
            part(Path(scratch))
