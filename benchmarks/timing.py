"""Timing two things in turn, and printing rows as they come."""

import ctypes
import gc
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch

_PEAK = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]))"


@dataclass(frozen=True)
class Timing:
    seconds: float
    megabytes: float  # the peak above what was held before; NaN where it cannot be read


def memory(field: str = "VmRSS") -> float:
    """A line of this process's status in MB, on Linux."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), float("nan"))


def _once(work: Callable[[], object], device: str, fresh: bool) -> Timing:
    gc.collect()
    if device == "cuda":
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()
    elif (reset := Path("/proc/self/clear_refs")).exists():
        if fresh:  # memory that was freed but kept would hide the peak
            ctypes.CDLL("libc.so.6").malloc_trim(0)
        reset.write_text("5")
    before, start = torch.cuda.memory_allocated() / 2**20 if device == "cuda" else memory(), time.perf_counter()
    work()
    if device == "cuda":
        torch.cuda.synchronize()
    seconds = time.perf_counter() - start
    return Timing(
        seconds, (torch.cuda.max_memory_allocated() / 2**20 if device == "cuda" else memory("VmHWM")) - before
    )


def in_turn(*works: Callable[[], object], repeats: int = 5, device: str = "cpu") -> list[Timing]:
    """Each work's median time and highest peak. The caller has run each once already, to check its output."""
    rounds = [[_once(work, device, fresh=k == 0) for work in works] for k in range(repeats)]
    return [
        Timing(statistics.median(t.seconds for t in repeated), max(t.megabytes for t in repeated))
        for repeated in zip(*rounds, strict=True)
    ]


def whole_process(code: str, repeats: int = 1) -> Timing:
    """Run Python code in new processes, and return their median time and highest peak. Linux only."""
    seconds, peaks = [], []
    for _ in range(repeats):
        start = time.perf_counter()
        done = subprocess.run([sys.executable, "-c", f"{_PEAK}\n{code}"], check=True, capture_output=True, text=True)
        seconds.append(time.perf_counter() - start)
        peaks.append(int(done.stdout.split()[-1]) / 1024)
    return Timing(statistics.median(seconds), max(peaks))


def command(*words: object) -> str:
    """The code that the `eegdl` script runs for these arguments."""
    return f"import sys; sys.argv[1:] = {[str(word) for word in words]}; from eegdl.cli.main import main; main()"


def row(work: str, peer: str, ours: Timing, theirs: Timing) -> None:
    print(
        f"| {work} | {peer} | {ours.seconds:.3g} s | {theirs.seconds:.3g} s | {theirs.seconds / ours.seconds:.2f}x "
        f"| {ours.megabytes:.0f} / {theirs.megabytes:.0f} |",
        flush=True,
    )
