"""Memory over an hour of `eegdl record` in real time: BrainFlow's synthetic board, feedback, and the page. Linux only.

python -m benchmarks.long_recording [--minutes 60]
"""

import argparse
import contextlib
import re
import sys
import tempfile
import time
from pathlib import Path

import mne

from benchmarks.chromium import recording_in_chromium

_RECORD = "-m eegdl record --source brainflow:synthetic --trials 1000"


def megabytes(process: int) -> float:
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process}/status").read_text())[1]) / 1024


def first_worker(parent: int) -> int:
    """The learner. Each break's trainer comes later, and ends with its work."""
    children = [
        int(child) for file in Path(f"/proc/{parent}/task").glob("*/children") for child in file.read_text().split()
    ]
    return next(child for child in children if b"spawn_main" in Path(f"/proc/{child}/cmdline").read_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=int, default=60)
    minutes = parser.parse_args().minutes
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        command = [sys.executable, *_RECORD.split(), "--out", scratch / "data"]
        recorder = stack.enter_context(recording_in_chromium(command, scratch / "profile"))
        learner = first_worker(recorder.pid)
        print("| Minutes | Recorder (MB) | Learner (MB) |\n|---|---|---|")
        for minute in range(5, minutes + 1, 5):
            time.sleep(300)
            print(f"| {minute} | {megabytes(recorder.pid):.0f} | {megabytes(learner):.0f} |", flush=True)
        recorder.terminate()
        recorder.communicate()
        raws = [mne.io.read_raw(file, verbose="error") for file in scratch.glob("data/*.fif")]
        notes = [text for raw in raws for text in raw.annotations.description]
        print(
            f"{len(raws)} runs, {notes.count('left') + notes.count('right')} cues, {notes.count('BAD_ACQ_SKIP')} gaps"
        )


if __name__ == "__main__":
    main()
