"""Each session is prepared once, and what is shared carries nothing from a fold's test trials into its model."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import eegdl
from eegdl import Decoder, simulate
from eegdl.config.request import load_request
from eegdl.data import trials as trials_module
from eegdl.data.memory import large_arrays
from eegdl.data.memory.shared import SessionSamples
from eegdl.data.opening.dataset import Dataset
from eegdl.data.trials import concatenate
from eegdl.decoder import aligning
from eegdl.decoder.fitting import fit_model
from eegdl.experiment import workers
from eegdl.experiment.loop import Loop
from eegdl.experiment.parcels import Packer, unpack
from eegdl.experiment.resolve import resolve
from eegdl.functional import large_ridge
from eegdl.layers import TangentSpace
from eegdl.tasks.cued import task
from eegdl.voters import covariance, training_set
from tests.builders import with_origin

BRIEF = {"training.steps": 2, "training.pretrain_steps": 2}


def people(count=4, n_trials=24, first=0):
    return concatenate(
        [with_origin(simulate(n_trials, depth=0.7, seed=k), subject=f"p{k}") for k in range(first, first + count)]
    )


def probabilities_of(experiment):
    (folds,) = Loop().run(experiment).predictions.values()
    return np.concatenate([answers.probabilities for answers in folds])


def evaluation(trials, model, protocol="subjects", pool=None, **settings):
    settings = {"evaluation.protocol": protocol, **(BRIEF if model == "default" else {}), **settings}
    return resolve("evaluate", [load_request(model, settings=settings)], Dataset(trials, pool=pool))


@pytest.fixture
def aligned(monkeypatch):
    """The sizes of the sessions that are filtered and aligned."""
    sizes, prepare = [], aligning.Aligner.prepare
    monkeypatch.setattr(
        aligning.Aligner, "prepare", lambda self, trials: sizes.append(len(trials)) or prepare(self, trials)
    )
    return sizes


@pytest.fixture
def as_a_large_study(monkeypatch):
    monkeypatch.setattr(large_ridge, "MANY_TRIALS", 50)
    monkeypatch.setattr(covariance, "_TRIALS_FOR_THE_POINT", 20)
    monkeypatch.setattr(training_set, "_SESSIONS_IN_A_RUN", 2)


def models_of(experiment, monkeypatch):
    models, fit = [], task.fit_models
    with monkeypatch.context() as patch:
        patch.setattr(task, "fit_models", lambda fits: models.extend(fitted := fit(fits)) or fitted)
        Loop().run(experiment)
    return models


def is_same(model, other):
    weights = zip(model.ensemble.state_dict().values(), other.ensemble.state_dict().values(), strict=True)
    return all(torch.equal(*pair) for pair in weights) and model.info.to_json() == other.info.to_json()


@pytest.mark.parametrize(
    ("model", "protocol", "is_its_own_pool"),
    [
        ("tangent-space", "subjects", False),
        ("default", "subjects", False),
        ("csp-lda", "runs", True),
        ("tangent-space", "runs", True),
        ("default", "calibration", True),
    ],
)
def test_changing_a_folds_test_trials_leaves_its_model_as_it_was(
    model, protocol, is_its_own_pool, monkeypatch, as_a_large_study, quietly
):
    """It is the last fold, so the earlier ones have trained on its test trials, and filled all that is shared."""
    trials = people()
    tested = evaluation(trials, model, protocol).splits[-1].test
    data, labels = trials.data.copy(), trials.labels.copy()
    data[tested] = 7 * simulate(len(tested), seed=99).data[:, ::-1]
    labels[tested] = labels[tested[::-1]]
    before, after = (
        models_of(evaluation(study, model, protocol, pool=study if is_its_own_pool else None), monkeypatch)
        for study in (trials, replace(trials, data=data, labels=labels))
    )
    assert is_same(before[-1], after[-1])
    assert not is_same(before[0], after[0])


@pytest.mark.parametrize("model", ["tangent-space", "fbcsp"])
def test_a_fold_gets_the_model_that_it_would_get_alone(model, monkeypatch, as_a_large_study):
    trials = people()[np.random.default_rng(0).permutation(96)]  # so that sessions are interleaved
    experiment = evaluation(trials, model)
    for split, fitted in zip(experiment.splits, models_of(experiment, monkeypatch), strict=True):
        assert is_same(fitted, fit_model(experiment.first.spec.config, trials[split.train]))


def test_interleaved_sessions_keep_each_trial_with_its_label():
    trials, test = people(), simulate(20, seed=9)
    mixed = trials[np.random.default_rng(0).permutation(96)]
    in_order, shuffled = (Decoder("tangent-space").fit(part).predict_proba(test) for part in (trials, mixed))
    np.testing.assert_allclose(shuffled, in_order, atol=0.02)


def test_folds_and_models_share_each_session(aligned):
    eegdl.evaluate(people(5), ["tangent-space", "csp-lda"], protocol="subjects")
    assert aligned == [24] * 5


def test_only_a_session_that_a_split_cuts_through_is_aligned_again(aligned, quietly):
    eegdl.evaluate(people(1), "tangent-space", protocol="runs", pool=people(2, n_trials=30, first=1))
    assert sorted(aligned) == [18] * 4 + [30] * 2


def test_a_pool_at_another_rate_is_resampled_once(monkeypatch, quietly):
    pool = people(2, n_trials=30, first=1).resample(100)
    sizes, resample = [], trials_module.resample
    monkeypatch.setattr(trials_module, "resample", lambda x, *rates: sizes.append(len(x)) or resample(x, *rates))
    eegdl.evaluate(people(1), "tangent-space", protocol="runs", pool=replace(pool, baseline=None))
    assert sizes == [30, 30]


def test_a_session_with_a_dead_electrode_does_not_give_a_large_study_its_tangent_point(as_a_large_study):
    trials = people(5)
    trials.data[:24, 4] = 0
    unfilled = load_request("tangent-space", settings={"cleaning.fill": None}).config
    points = [
        fit_model(unfilled, part).ensemble.members["covariance"].members[0].tangent.whitener
        for part in (trials, trials[24:])
    ]
    assert torch.equal(*points)


def test_the_final_fit_shares_the_sessions_of_the_tested_one(aligned):
    eegdl.train(people(), "tangent-space")
    assert aligned == [24] * 4


def test_tuning_trials_share_their_folds_sessions(aligned, quietly):
    space = {"voters.covariance.gamma": {"low": 0.01, "high": 0.5}}
    eegdl.tune(people(), "tangent-space", trials=1, space=space)
    for_one_trial = len(aligned)
    eegdl.tune(people(), "tangent-space", trials=4, space=space)
    assert len(aligned) == 2 * for_one_trial


@pytest.mark.parametrize("settings", [{"notch": 50}, {"align.shrinkage": 0.5}, {"data.window": (0.5, 3)}])
def test_a_model_with_other_preprocessing_gets_its_own_sessions(settings):
    other = Decoder("csp-lda", settings=settings)
    together = eegdl.evaluate(people(), ["tangent-space", other], protocol="subjects", out="together")
    eegdl.evaluate(people(), other, protocol="subjects", out="alone")
    assert len(together.models) == 2
    assert Path("together/models/csp-lda/predictions.csv").read_text() == Path("alone/predictions.csv").read_text()


def test_a_large_study_takes_logarithms_at_only_two_tangent_points(monkeypatch, as_a_large_study):
    counts, forward = [], TangentSpace.forward
    monkeypatch.setattr(TangentSpace, "forward", lambda self, x: counts.append(len(x)) or forward(self, x))
    Loop().run(evaluation(people(6), "tangent-space"))
    at_the_first_persons, at_the_second_persons, when_tested = 6 * 24, 5 * 24, 6 * 24
    assert sum(counts) == at_the_first_persons + at_the_second_persons + when_tested


def test_the_cache_drops_what_was_unused_longest(aligned):
    trials, config = people(4), load_request("tangent-space").config
    cache = aligning.SessionCache(_most_bytes=0)
    for person in (0, 1, 0, 2, 0, 1):
        fit_model(config, trials[24 * person :][:24], cache=cache)
    assert len(aligned) == 4  # there is room for two, so the second person's went when the third came


def test_a_study_on_disk_gets_the_scores_of_one_in_memory(monkeypatch, quietly):
    def predictions(name):
        trials = people()
        assert large_arrays.is_on_disk(trials.data) == (name == "disk")
        return probabilities_of(evaluation(trials, "default", **{"evaluation.folds": 2}))

    in_memory = predictions("memory")
    monkeypatch.setattr(large_arrays, "MEMORY_BYTES", 0)
    np.testing.assert_array_equal(predictions("disk"), in_memory)


def test_a_worker_gets_each_session_once_and_aligns_it_once(aligned):
    experiment, packer, sent = evaluation(people(6), "tangent-space"), Packer(), {}
    places = [workers.Place(0, split) for split in range(6)]
    for job in Loop()._jobs(experiment, places, n_workers=2):
        parcel, parts = packer.pack(job)
        assert len(parcel) < experiment.first.task.trials.data[:24].nbytes / 2
        sent |= parts
        unpack(parcel, sent).run()
    assert sum(isinstance(part, SessionSamples) for part in sent.values()) == 6
    assert aligned == [24] * 6


def test_a_large_studys_shortcuts_keep_its_probabilities(monkeypatch):
    trials = people(6, n_trials=100)
    exact = probabilities_of(evaluation(trials, "tangent-space"))
    monkeypatch.setattr(large_ridge, "MANY_TRIALS", 500)
    monkeypatch.setattr(training_set, "_SESSIONS_IN_A_RUN", 2)
    quick = probabilities_of(evaluation(trials, "tangent-space"))
    assert 0 < np.abs(quick - exact).mean() < 0.01
