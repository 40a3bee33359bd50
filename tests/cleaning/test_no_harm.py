"""Cleaning adds no label, takes no rhythm for a failure, and says when failures go with a class."""

import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

import eegdl
from eegdl.data.checks.class_bias import class_bias_remarks
from eegdl.decoder.aligning import Aligner, SessionCache
from eegdl.decoder.training_sets import make_training_set

TRIALS = eegdl.simulate(120, depth=0, seed=3)
C3 = TRIALS.channels.index("C3")


def as_trials(data, labels=TRIALS.labels, **origin):
    return eegdl.Trials.from_array(data, labels, sfreq=TRIALS.sfreq, channels=TRIALS.channels, **origin)


def test_filled_trials_share_no_waveform_and_repeat_exactly():
    model = eegdl.Decoder("tangent-space").fit(TRIALS).model_.info.electrodes
    failed = np.arange(TRIALS.shape[1]) == C3
    filled = np.array([model.fill(trial, failed)[C3] for trial in TRIALS.data])
    assert filled.mean(0).var() < 2 * filled.var() / len(filled)
    assert np.array_equal(filled[7], model.fill(TRIALS.data[7], failed)[C3])


@pytest.mark.parametrize(
    ("spoil", "settings", "words"),
    [
        (lambda trials: trials * (np.arange(trials.shape[1]) != C3)[:, None], {}, "C3 has failed in 20 of 60"),
        (lambda trials: trials - trials.mean(1, keepdims=True), {}, "the rank is lower in 20 of 60"),
        (lambda trials: 8 * trials, {}, "left out in 20 of 60"),
        (lambda trials: 30 * trials, {"reject_uv": 1000}, "reject_uv in 20 of 60"),
    ],
)
def test_failures_that_follow_a_class_are_named(spoil, settings, words):
    data = np.array(TRIALS.data)
    spoilt = np.flatnonzero(TRIALS.labels == "left")[::3]
    data[spoilt] = spoil(data[spoilt])
    with pytest.warns(UserWarning) as caught:
        eegdl.Decoder("tangent-space", settings=settings).fit(as_trials(data))
    assert any(f"{words} training trials of class left" in str(warning.message) for warning in caught)


def test_failures_by_chance_are_rarely_tied_to_a_class():
    random = np.random.default_rng(0)
    draws = ({str(n): random.random(120) < 0.2 for n in range(8)} for _ in range(100))
    assert sum(len(list(class_bias_remarks(befallen, TRIALS.labels, "trials"))) for befallen in draws) <= 3


@pytest.mark.parametrize("hertz", [9, 11, 21])
def test_a_new_rhythm_at_one_electrode_is_no_failure_and_noise_of_its_size_is(hertz):
    model = eegdl.Decoder("tangent-space").fit(TRIALS).model_.info.electrodes
    times = np.arange(TRIALS.shape[2]) / TRIALS.sfreq
    rhythm = 4e-5 * np.sin(2 * np.pi * hertz * times) * np.hanning(len(times))
    noise = np.random.default_rng(0).normal(0, 5e-5, len(times))
    at_c3 = (np.arange(TRIALS.shape[1]) == C3)[:, None]
    for trial in TRIALS.data[:20]:
        assert not model.judge(trial + at_c3 * rhythm).states.any()
        assert model.judge(trial + at_c3 * noise).states[C3]


@pytest.mark.parametrize("band", [(1, 15), (1, 20), (20, 45), (25, 45)])
def test_the_noise_of_movement_and_of_muscles_is_no_rhythm(band):
    model = eegdl.Decoder("tangent-space").fit(TRIALS).model_.info.electrodes
    sections = butter(4, band, "bandpass", fs=TRIALS.sfreq, output="sos")
    data = np.array(TRIALS.data[:20])
    data[:, C3] += sosfiltfilt(sections, np.random.default_rng(0).normal(0, 1e-4, data[:, C3].shape))
    assert all(model.judge(trial).states[C3] for trial in data)


def test_a_session_that_lacks_a_class_leaves_the_others_alignment_alone():
    is_kept = (np.arange(120) < 80) | (TRIALS.labels == "left")
    sessions = np.repeat(["1", "2", "3"], 40)
    data = np.array(TRIALS.data) * np.repeat([1, 3, 2], 40)[:, None, None]
    trials = as_trials(data[is_kept], TRIALS.labels[is_kept], session=sessions[is_kept])
    with pytest.warns(UserWarning, match="1 session.s. lack a class: .*3 has no right"):
        model = eegdl.Decoder("tangent-space").fit(trials).model_
    aligner = Aligner(model.ensemble.preprocessor, model.config.align.shrinkage)
    with_it, reference = make_training_set(aligner, trials, True, SessionCache())
    without_it, same_reference = make_training_set(aligner, trials[:80], True, SessionCache())
    assert np.array_equal(reference.mean, same_reference.mean)
    assert all(a.x.equal(b.x) for a, b in zip(with_it.sessions, without_it.sessions, strict=False))
    assert 0.8 < with_it.sessions[2].x.std() / with_it.sessions[0].x.std() < 1.2
