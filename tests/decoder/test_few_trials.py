"""Calibration curves, `partial_fit`, and starting from other people."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import eegdl
from eegdl import Decoder, EegdlError, EegdlWarning, simulate
from eegdl.data.splits import make_splits
from eegdl.data.trials import concatenate
from eegdl.decoder import fitting, pretraining_cache
from eegdl.tasks.cued.calibration import shorter_calibrations
from eegdl.training.trainer import Trainer
from tests.builders import metrics, with_origin, write_recording

BRIEF = {"training.steps": 5, "training.pretrain_steps": 20, "voters.network": None, "voters.pooled": None}


@pytest.fixture(scope="module")
def others():
    return concatenate([with_origin(simulate(20, depth=0.7, seed=5 + k), subject=f"p{k}") for k in range(3)])


@pytest.fixture
def stages(monkeypatch):
    """The number of trials in each run of Lightning."""
    sizes, fit = [], Trainer.fit
    monkeypatch.setattr(
        Trainer, "fit", lambda self, net, batches, *more: sizes.append(len(batches.x)) or fit(self, net, batches, *more)
    )
    return sizes


def test_calibrations_are_the_first_trials_and_all_meet_the_same_later_ones(easy):
    (split,) = make_splits(easy, "calibration")
    assert split.train.max() < split.test.min()
    sizes = dict(shorter_calibrations(easy, [split]))
    assert list(sizes) == [0, 5, 10, 20]
    for count, (own,) in list(sizes.items())[1:]:
        assert np.bincount(easy.targets[own.train]).tolist() == [count, count] and own.test is split.test
        assert own.train.max() < 2 * count + 12


@pytest.mark.figures
def test_evaluate_gives_the_curve(cli, runs, tmp_path):
    out = cli("evaluate", *runs, "--protocol", "calibration", "--model", "csp-lda,tangent-space", "--out", "run").out
    curve = metrics("run")["calibration"]
    assert [point["per_class"] for point in curve] == [0, 5, 10, 20, 30] and curve[0]["model"] == "prior"
    assert curve[-1]["accuracy"] == metrics("run")["accuracy"] and "By trials a class" in out
    assert 'alt="Calibration"' in (tmp_path / "run" / "report.html").read_text()


@pytest.mark.filterwarnings("ignore::eegdl.EegdlWarning")
@pytest.mark.parametrize("name", ["prior", "csp-lda", "tangent-space"])
def test_partial_fit_overturns_a_wrong_start_trial_by_trial(name, easy):
    turned = replace(easy, labels=np.where(easy.labels == "left", "right", "left"))
    decoder = Decoder(name).fit(easy[:6])
    assert decoder.score(turned[60:]) < 0.5
    for k in range(6, 60):
        decoder.partial_fit(turned[k])
    decoder.save("later.eegdl")
    assert decoder.score(turned[60:]) >= 0.75 and decoder.model_.info.seen.knows(easy[:60]).all()
    np.testing.assert_allclose(
        eegdl.load("later.eegdl").predict_proba(easy[60:]), decoder.predict_proba(easy[60:]), atol=1e-6
    )


def test_partial_fit_leaves_networks_and_the_source_alone_and_takes_chunks_of_any_size(model, easy):
    before = {key: value.clone() for key, value in model.ensemble.state_dict().items()}
    whole, single = Decoder.of(model).partial_fit(easy[60:66]), Decoder.of(model)
    for k in range(60, 66):
        single.partial_fit(easy.data[k : k + 1], easy.labels[k : k + 1])
    np.testing.assert_allclose(whole.predict_proba(easy[66:]), single.predict_proba(easy[66:]), atol=1e-4)
    changed = {k.split(".")[1] for k, v in whole.model_.ensemble.state_dict().items() if not torch.equal(v, before[k])}
    assert changed == {"covariance", "prior", "weights"}
    assert all(torch.equal(value, before[key]) for key, value in model.ensemble.state_dict().items())
    with pytest.raises(EegdlError, match="class feet"):
        whole.partial_fit(easy[66], ["feet"])


def test_a_pool_is_pretrained_on_once_for_its_content_and_settings(easy, others, stages, tmp_path):
    def fit(trials, pool, **more):
        return Decoder(settings=BRIEF | more).fit(trials, pool=pool).predict_proba(easy[60:])

    first = fit(easy[:20], others)
    pretraining_cache._in_memory.clear()  # as in a new process
    np.testing.assert_array_equal(fit(easy[:20], others), first)
    fit(easy[20:50], others, **{"training.steps": 3})
    assert stages == [60, 20, 20, 30]
    fit(easy[:20], others[:50]), fit(easy[:20], others, seed=1)
    assert stages[4:] == [50, 20, 60, 20]
    pretraining_cache._in_memory.clear()
    for file in (tmp_path / ".cache").glob("pretrained-*"):
        file.write_bytes(b"torn")
    np.testing.assert_array_equal(fit(easy[:20], others), first)


def test_init_on_a_model_of_several_people_gives_what_their_pool_gives(easy, others):
    settings = BRIEF | {"training.steps": 10, "voters.prior": None}
    by_pool = Decoder(settings=settings).fit(easy[:40], pool=others)
    by_init = Decoder(settings=settings).fit(easy[:40], init=Decoder(settings=settings).fit(others))
    np.testing.assert_allclose(by_init.predict_proba(easy[60:]), by_pool.predict_proba(easy[60:]), atol=0.03)


def test_a_tested_person_is_never_pretrained_on(others, stages, monkeypatch):
    whose = dict(zip(others.digests(), others.origin.subject.tolist(), strict=True))
    pretrain = fitting._pretrained
    pairs = []

    def noting_the_people(fit, *rest):
        (tested,) = {whose[digest] for digest in fit.trials.digests()}
        pairs.append((tested, *sorted({whose[digest] for digest in fit.pool.digests()})))
        return pretrain(fit, *rest)

    monkeypatch.setattr(fitting, "_pretrained", noting_the_people)
    eegdl.evaluate(others, Decoder(settings=BRIEF), pool=others, folds=2)
    assert sorted(pairs) == sorted([("p0", "p1", "p2"), ("p1", "p0", "p2"), ("p2", "p0", "p1")] * 2)
    assert sorted(stages)[:4] == [40, 40, 40, 60] and len(stages) == 4  # three pools, then all six folds as one


@pytest.mark.parametrize("model", ["default", "tangent-space"])
def test_pools_and_models_cross_headsets(cli, easy, others, tmp_path, model):
    few = [name for name in easy.channels if name not in ("C3", "Cz")]
    brief = ["--model", model, *(f"--set={k}={v or 'null'}" for k, v in BRIEF.items() if model == "default")]
    whole, small = (
        write_recording(tmp_path / f"sub-{k}_raw.fif", t) for k, t in enumerate((others, easy[:60].pick(few)))
    )
    test = write_recording(tmp_path / "test_raw.fif", easy[60:].pick(few))
    cli("train", whole, "--pool", small, *brief, "--out", "base")
    assert any("pool lacks C3, Cz" in text for text in metrics("base")["warnings"])
    cli("train", whole, *brief, "--out", "base", "--overwrite")
    assert "lacks C3, Cz" in cli("train", small, "--test", test, "--init", "base", *brief, "--out", "run").err
    assert metrics("run")["accuracy"] >= 0.8 and eegdl.load("run").model_.info.signal.channels == tuple(few)
    if model == "tangent-space":
        assert eegdl.export("run", "small.onnx").channels == tuple(few)
        with pytest.warns(EegdlWarning, match="does not have C3, Cz"):
            Decoder(model).fit(others, init=eegdl.load("run"))
