"""A signal that stops gives a fault at once, in whatever way it stops."""

import mne
import numpy as np
import pytest
from scipy.signal import butter, lfilter

import eegdl
from eegdl.data.checks.levels import Levels
from eegdl.data.checks.stops import StopCheck, find_stops
from tests.builders import ROOT


def running(seed, n_channels, n_samples):
    random = np.random.default_rng(seed)
    waves = 4e-6 * lfilter([1], [1, -0.8], random.normal(size=(n_channels, n_samples)))
    return waves + random.normal(0, 1e-3, (n_channels, 1))


def repeated(packet):
    return lambda past, n: np.tile(past[:, -packet:], n // packet + 1)[:, :n]


STOPS = {
    "held": repeated(1),
    "two samples": repeated(2),
    "a packet": repeated(12),
    "a long packet": repeated(100),
    "zeros": lambda past, n: np.zeros((len(past), n)),
    "a line": lambda past, n: past[:, -1:] + np.linspace(0, 1e-4, n),
    "amplifier noise": lambda past, n: past[:, -1:] + np.random.default_rng(0).normal(0, 3e-8, (len(past), n)),
}


@pytest.mark.parametrize("kind", STOPS)
@pytest.mark.parametrize(("sfreq", "n_channels"), [(125, 1), (128, 3), (160, 8), (250, 22), (500, 4), (1000, 2)])
def test_a_quarter_of_a_second_is_found_wherever_it_lies(kind, sfreq, n_channels):
    for seed in range(10):
        eeg = running(seed, n_channels, 2 * sfreq)
        check = StopCheck(Levels.of([eeg], sfreq).quantile(0.5))
        assert not check.has_stopped(eeg, sfreq)
        length = sfreq // 4
        start = np.linspace(sfreq, 2 * sfreq - length, 10).astype(int)[seed]
        eeg[:, start : start + length] = STOPS[kind](eeg[:, :start], length)
        assert check.has_stopped(eeg, sfreq)


@pytest.mark.parametrize(
    "change",
    [
        lambda eeg: np.round(eeg, 6),
        lambda eeg: np.repeat(eeg[..., ::2], 2, -1),
        lambda eeg: 0.05 * eeg,
        lambda eeg: eeg * (np.arange(eeg.shape[1]) != 0)[:, None],
    ],
    ids=["coarse", "each sample twice", "weak", "one flat"],
)
@pytest.mark.parametrize("n_channels", [2, 3, 16])
def test_a_running_signal_is_no_stop(change, n_channels):
    trials = np.array([running(seed, n_channels, 500) for seed in range(200)])
    stops = find_stops(change(trials), 250)
    assert not stops.is_left_out.any() and not stops.is_padded


@pytest.mark.parametrize("kind", STOPS)
@pytest.mark.parametrize("stored", ["format-2/runs/self-paced", "format-3/runs/self-paced.onnx"])
def test_no_command_fires_once_a_stream_at_another_rate_stops(kind, stored):
    decoder = eegdl.CommandDecoder(ROOT / "tests" / "fixtures" / stored, sfreq=200)
    past = running(0, len(decoder.channels), 1000)
    decoder.push(past)
    assert decoder.fault == ""
    decoder.threshold = 0.0
    stopped = STOPS[kind](past, 1000)
    decoder.push(stopped[:, :50])
    for chunk in np.split(stopped[:, 50:], 19, 1):
        assert decoder.push(chunk) == [] and decoder.fault
    decoder.push(running(0, len(decoder.channels), 2000)[:, 1000:])
    assert decoder.fault == ""


def high_passed(eeg):
    return lfilter(*butter(2, 0.5, "high", fs=250), eeg - eeg[:, :1])


@pytest.mark.parametrize(
    ("packet", "rows", "then"),
    [
        (1, np.s_[:], lambda eeg: eeg + 2e-5 * np.sin(2 * np.pi * 50.02 * np.arange(eeg.shape[1]) / 250)),
        (1, np.s_[:], lambda eeg: eeg + 2e-5 * np.sin(2 * np.pi * 59.95 * np.arange(eeg.shape[1]) / 250)),
        (1, np.s_[:], lambda eeg: eeg + np.random.default_rng(0).normal(0, 1.2e-6, eeg.shape)),
        (8, np.s_[:], high_passed),
        (20, np.s_[:], high_passed),
        (8, np.s_[8:], lambda eeg: eeg),
        (20, np.s_[1:], lambda eeg: eeg),
    ],
    ids=["50 Hz", "60 Hz", "noise", "filtered", "longer and filtered", "one board of two", "all but one"],
)
def test_a_stop_that_is_not_exact_is_found_and_stays_found(packet, rows, then):
    eeg = running(0, 16, 7500)
    check = StopCheck(Levels.of([eeg], 250).quantile(0.5))
    eeg[rows, 5000:] = repeated(packet)(eeg[rows, :5000], 2500)
    eeg = then(eeg)
    found = {end: check.has_stopped(eeg[:, end - 500 : end], 250, novelty=0.1) for end in range(500, 7501, 50)}
    assert not any(found[end] for end in found if end <= 5000) and all(found[end] for end in found if end >= 5150)


@pytest.mark.parametrize("settings", [{}, {"cleaning.fill": None, "cleaning.outlier": None}])
def test_trials_that_stop_are_not_learnt_from_and_get_no_answer(settings):
    trials = eegdl.simulate(60)
    data = np.array(trials.data)
    data[[3, 50], :, 100:160] = data[[3, 50], :, 99:100]
    decoder = eegdl.Decoder("tangent-space", sfreq=trials.sfreq, channels=trials.channels, settings=settings)
    with pytest.warns(UserWarning, match="In 1 of 40 training trials the signal has stopped"):
        decoder.fit(data[:40], trials.labels[:40])
    with pytest.warns(UserWarning, match="In 1 of 20 trials the signal has stopped"):
        assert np.flatnonzero(decoder.predict(data[40:]) == "none").tolist() == [10]


@pytest.mark.parametrize("every", [1, 3])
def test_padded_trials_are_kept_with_a_warning(every):
    trials = eegdl.simulate(60)
    data = np.array(trials.data)
    data[::every, :, -60:] = 0
    with pytest.warns(UserWarning, match="padded"):
        decoder = eegdl.Decoder("tangent-space", sfreq=trials.sfreq).fit(data[:40], trials.labels[:40])
    decoder.save("padded.eegdl")
    assert "none" not in eegdl.load("padded.eegdl").predict(data[40:])


def test_a_threshold_that_is_set_holds():
    runs = ROOT / "tests" / "fixtures" / "format-3" / "runs"

    def commands(threshold):
        decoder = eegdl.CommandDecoder(runs / "self-paced.onnx")
        decoder.threshold += threshold
        return decoder.push(mne.io.read_raw(runs / "paced-test_raw.fif").get_data(picks=list(decoder.channels)))

    assert len(commands(0)) > 5 and commands(1000) == []
    with pytest.raises(eegdl.EegdlError, match="must be a number"):
        commands(np.nan)
