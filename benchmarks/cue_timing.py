"""The error of the cues' times, by a photodiode in software. Linux only; it needs Xvfb, Chromium and xterm.

python -m benchmarks.cue_timing

A thread reads the middle of a virtual screen a thousand times a second, and sends its brightness as one channel of an
LSL stream on loopback. `eegdl record` records that stream, with feedback and with training after the first run. A
cue's error is its time in the file less that of the step in brightness. A real monitor adds its own lag.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

from benchmarks.chromium import recording_in_chromium
from eegdl.live.liblsl import liblsl

_WIDTH = 1280
_HEIGHT = 720
_SFREQ = 1000
_NEAR = 300  # samples around a cue, in which its step is looked for
_RECORD = (
    "-m eegdl record --source photodiode --trials 20 --run-trials 10 --rest 6 --cross 0.5 --imagery 1.5 "
    "--feedback-delay 0.5 --pause 0.3 0.6 --break 0"
)


@contextlib.contextmanager
def virtual_screen(folder: Path) -> Iterator[np.ndarray]:
    """Yield a view of the pixels in its middle."""
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", f"{_WIDTH}x{_HEIGHT}x24"]
    with subprocess.Popen([*command, "-fbdir", folder], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            os.environ["DISPLAY"] = f":{int(server.stdout.readline())}"
            pixels = np.memmap(folder / "Xvfb_screen0", np.uint8, "r")[-4 * _WIDTH * _HEIGHT :]
            yield np.asarray(pixels).reshape(_HEIGHT, _WIDTH, 4)[220:400:4, 540:740:4, 1]
        finally:
            server.terminate()


def send_brightness(pixels: np.ndarray, is_over: threading.Event) -> None:
    """Samples that this thread is too late for repeat the reading before, so a step is never early."""
    lsl = liblsl()
    info = lsl.StreamInfo("photodiode", "EEG", 4, _SFREQ, "float32", "photodiode")
    info.set_channel_names(["C3", "Cz", "C4", "Photo"])
    info.set_channel_units("microvolts")
    outlet = lsl.StreamOutlet(info)
    rng = np.random.default_rng(0)
    start = lsl.local_clock()
    n_sent = 0
    brightness = 0
    while not is_over.wait(0.0005):
        before, brightness = brightness, pixels.sum()
        n_due = int((lsl.local_clock() - start) * _SFREQ)
        for number in range(n_sent, n_due):
            sample = np.append(rng.normal(0, 20, 3), brightness if number == n_due - 1 else before)
            outlet.push_sample(sample.astype(np.float32), start + (number + 1) / _SFREQ)
        n_sent = n_due


def in_a_browser(command: list[str], scratch: Path) -> None:
    flags = ["--kiosk", "--window-position=0,0", f"--window-size={_WIDTH},{_HEIGHT}"]
    with recording_in_chromium(command, scratch / "profile", flags) as recorder:
        recorder.communicate()


def in_a_terminal(command: list[str], scratch: Path) -> None:
    subprocess.run(["xterm", "-geometry", "212x55+0+0", "-e", *command, "--display", "terminal"], check=True)


def errors_in(file: Path) -> list[float]:
    """In milliseconds."""
    raw = mne.io.read_raw(file, verbose="error")
    steps = np.abs(np.diff(raw.get_data(["Photo"])[0], prepend=np.nan))
    cues = mne.events_from_annotations(raw, verbose="error")[0][:, 0]
    return [(_NEAR - steps[cue - _NEAR : cue + _NEAR].argmax()) * 1000 / _SFREQ for cue in cues]


def main() -> None:
    os.environ["LSLAPICFG"] = str(Path(__file__).parents[1] / "tests" / "fixtures" / "lsl_api.cfg")
    print("| Display | Cues | Median error (ms) | Least | Greatest |\n|---|---|---|---|---|")
    for name, run in {"Chromium": in_a_browser, "xterm": in_a_terminal}.items():
        with tempfile.TemporaryDirectory() as folder, virtual_screen(Path(folder)) as pixels:
            is_over = threading.Event()
            photodiode = threading.Thread(target=send_brightness, args=(pixels, is_over), daemon=True)
            photodiode.start()
            run([sys.executable, *_RECORD.split(), "--out", f"{folder}/data"], Path(folder))
            is_over.set()
            photodiode.join()
            errors = [error for file in sorted(Path(folder).glob("data/*.fif")) for error in errors_in(file)]
        print(f"| {name} | {len(errors)} | {np.median(errors):+.0f} | {min(errors):+.0f} | {max(errors):+.0f} |")


if __name__ == "__main__":
    main()
