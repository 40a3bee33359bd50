from pathlib import Path

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline

import eegdl
from eegdl.classical.spatial import LogCSP
from eegdl.deploy.runtime import open_predictor
from tests.builders import FAST, metrics


def test_evaluate_gives_what_the_command_gives_and_writes_nothing_unasked(cli, runs):
    result = eegdl.evaluate(eegdl.read(runs), eegdl.Decoder("tangent-space"), protocol="runs")
    assert not list(Path().iterdir())
    cli("evaluate", *runs, *FAST, "--protocol", "runs", "--out", "run")
    assert result.to_json() == metrics("run") and f"{result.accuracy:.1%}" in repr(result)
    assert result.folds["accuracy"].mean() == pytest.approx(result.accuracy) and len(result.folds) == 4


def test_evaluate_takes_its_folds_and_repeats(easy):
    result = eegdl.evaluate(easy[:20], "tangent-space", folds=2, repeats=3)
    assert len(result.folds) == 6
    assert result.scores.n_independent == 20


def test_objects_are_compared_by_name_also_in_other_processes(easy):
    models = {"ours": "csp-lda", "mine": make_pipeline(LogCSP(4), LinearDiscriminantAnalysis())}
    result = eegdl.evaluate(easy, models, folds=2, jobs=2)
    assert result.models["mine"].accuracy > 0.85 and set(result.folds["model"]) == set(models)
    assert result.comparisons[0]["models"] == list(models)


def test_tune_returns_a_decoder_that_exports(easy):
    decoder = eegdl.Decoder("csp-lda", settings={"filterbank.bands": [[40, 55]]})
    result = eegdl.tune(easy, decoder, trials=2, sampler="bga", space={"filterbank.bands": [[[40, 55]], [[8, 30]]]})
    assert result.accuracy > 0.85 > result.untuned["accuracy"] and result.config.filterbank.bands == [(8, 30)]
    exported = eegdl.export(result, "m.pt2")
    assert exported.difference < 1e-4 and exported.classes == easy.classes
    expected = result.decoder.predict_proba(easy[:5])
    np.testing.assert_allclose(open_predictor(exported.path).predict_proba(easy[:5]), expected, atol=1e-4)


def test_train_writes_a_run_folder_on_request(easy):
    result = eegdl.train(easy[:60], "tangent-space", test=easy[60:], out="run")
    assert result.beats_chance and eegdl.load("run").score(easy[60:]) == result.accuracy == metrics("run")["accuracy"]
    with pytest.raises(eegdl.EegdlError, match="also training trials"):
        eegdl.train(easy[:60], "tangent-space", test=easy[50:])
