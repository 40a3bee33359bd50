import warnings
from pathlib import Path

import numpy as np
import pytest

from eegdl.data.opening.sources import open_recordings
from eegdl.data.options import ReadOptions
from eegdl.data.reading import cut_at_cues
from eegdl.metrics.timing import timing_check
from tests.builders import FAST, metrics, noise, write_raw


def responding(start, stop):
    raw = noise(0, trials=48)
    for onset, name in zip(raw.annotations.onset, raw.annotations.description, strict=True):
        during = (raw.times >= onset + start) & (raw.times < onset + stop)
        raw._data[7 if name == "right" else 11, during] += 1.5e-5 * np.sin(2 * np.pi * 11 * raw.times[during])
    return raw


def check(data):
    recordings = open_recordings(data, ReadOptions())
    trials = cut_at_cues(recordings, ReadOptions())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return timing_check(recordings, trials), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("seed", range(8))
def test_noise_raises_no_warning(seed):
    timing, messages = check(write_raw(Path("a_raw.fif"), noise(seed)))
    assert not messages and 0.35 < np.mean(timing["accuracy"]) < 0.65


def test_a_response_from_the_cue_on_does_not_leak_back():
    timing, messages = check(write_raw(Path("a_raw.fif"), responding(0, 3.5)))
    assert not messages and timing["accuracy"][timing["times"].index(2)] > 0.9


def test_a_late_response_gets_its_window():
    assert "--window 3 6" in check(write_raw(Path("a_raw.fif"), responding(3.6, 5.9)))[1]


def test_classes_recorded_in_blocks_are_told_apart_before_the_cue():
    raw = noise(0)
    raw.annotations.rename({"left": "right"}).description[:20] = "left"
    raw._data[3] *= np.linspace(1, 3, len(raw.times))
    assert "before the cue" in check(write_raw(Path("a_raw.fif"), raw))[1]


@pytest.mark.figures
def test_train_runs_it_on_training_trials_and_draws_it(cli):
    write_raw(Path("a_raw.fif"), responding(-1.5, 2))
    assert "before the cue" in cli("train", "a_raw.fif", *FAST, "--out", "run").err
    assert metrics("run")["timing_check"]["n_trials"] <= 36 and 'alt="Timing"' in Path("run/report.html").read_text()


@pytest.mark.usefixtures("quietly")
def test_it_is_quiet_on_well_timed_real_recordings(real):
    subjects = sorted({path.name[:6] for path in (real / "peterson").glob("*.fif")})
    assert subjects
    for subject in subjects:
        timing, messages = check(real / "peterson" / f"{subject}*run-[12]_raw.fif")
        assert not messages and timing["n_trials"] > 60
