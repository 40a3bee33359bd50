"""Trials decode well when their directions without signal are not those of training."""

import json
from dataclasses import replace

import numpy as np
import pytest

import eegdl
from eegdl.data.checks.rank import rank
from tests.builders import write_recording

pytestmark = pytest.mark.filterwarnings("ignore:.*lowers the rank")
TRIALS = eegdl.simulate(160, depth=0.6, seed=1)
DATA = np.array(TRIALS.data)
N_CHANNELS = DATA.shape[1]


def without_directions(data, seed, count=1):
    basis, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(data.shape[1], count)))
    return data - basis @ (basis.T @ data)


def averaged(data):
    return data - data.mean(1, keepdims=True)


def fitted(data):
    return eegdl.Decoder("tangent-space", sfreq=TRIALS.sfreq, channels=TRIALS.channels).fit(data, TRIALS.labels[:80])


@pytest.mark.parametrize("seed", range(5))
def test_the_rank_is_counted_whatever_the_channels_scales(seed):
    scales = 10 ** np.random.default_rng(seed).uniform(-2, 2, (N_CHANNELS, 1))
    assert rank(list(scales * without_directions(DATA[:10], seed, count=seed))) == N_CHANNELS - seed


@pytest.mark.parametrize("seed", range(3))
def test_a_trial_gets_the_rank_of_training_and_the_same_noise_each_time(seed):
    model = fitted(DATA[:80]).model_.info.electrodes
    trial = without_directions(DATA[80:81], seed, count=seed + 1)[0]
    verdict = model.judge(trial)
    assert model.n_empty(verdict) == seed + 1 and not verdict.states.any()
    restored, again = (model.fill(trial, verdict.states > 0) for _ in range(2))
    assert rank([restored]) == N_CHANNELS and np.array_equal(restored, again)


@pytest.mark.parametrize("change", [lambda data: data, averaged])
def test_trials_with_the_directions_of_training_are_untouched(change):
    model = fitted(change(DATA[:80])).model_.info.electrodes
    for trial in change(DATA[80:]):
        verdict = model.judge(trial)
        assert np.array_equal(model.fill(trial, verdict.states > 0), trial)


def test_a_model_of_an_average_reference_answers_alike_under_any_reference():
    decoder = fitted(averaged(DATA[:80]))
    np.testing.assert_allclose(decoder.predict_proba(DATA[80:]), decoder.predict_proba(averaged(DATA[80:])), atol=1e-3)


def test_other_empty_directions_cost_little():
    before = fitted(DATA[:80]).score(DATA[80:], TRIALS.labels[80:])
    after = [
        fitted(without_directions(DATA[:80], seed)).score(without_directions(DATA[80:], 9 + seed), TRIALS.labels[80:])
        for seed in range(3)
    ]
    assert np.mean(after) > before - 0.1


def test_training_sessions_with_other_empty_directions_are_filled_and_named():
    data = np.concatenate([without_directions(DATA[:80], 0), without_directions(DATA[80:], 1)])
    sessions = np.repeat(["a", "b"], 80)
    trials = eegdl.Trials.from_array(data, TRIALS.labels, sfreq=TRIALS.sfreq, session=sessions)
    with pytest.warns(UserWarning, match="160 of 160 training trials have no signal in a direction"):
        assert eegdl.Decoder("tangent-space").fit(trials).model_.report.rank == N_CHANNELS


@pytest.mark.parametrize("training", [DATA[:80], averaged(DATA[:80])], ids=["as recorded", "averaged"])
def test_noise_that_an_average_has_spread_is_named(training):
    data = DATA[80:].copy()
    data[:, TRIALS.channels.index("C3")] += np.random.default_rng(0).normal(0, 2e-4, data[:, 0].shape)
    with pytest.warns(UserWarning, match="C3 is noisy and mixed into the others.*has spread that noise"):
        fitted(training).predict(averaged(data))


def test_inspect_names_the_rank(cli, tmp_path):
    write_recording(tmp_path / "full_raw.fif", TRIALS[:10])
    low = replace(TRIALS[:10], data=averaged(DATA[:10]), baseline=averaged(np.array(TRIALS.baseline[:10])))
    write_recording(tmp_path / "low_raw.fif", low)
    assert f"{N_CHANNELS} (full)" in cli("inspect", tmp_path / "full_raw.fif").out
    assert (
        f"{N_CHANNELS - 1} of {N_CHANNELS}" in cli("inspect", tmp_path / "low_raw.fif", tmp_path / "full_raw.fif").out
    )
    assert f'"rank": {N_CHANNELS - 1}' in json.dumps(json.loads(cli("inspect", tmp_path / "low_raw.fif", "--json").out))
