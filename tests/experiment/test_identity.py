"""A run goes on only if nothing that its results depend on has changed."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegdl
from eegdl import Decoder, EegdlError, usercode
from eegdl.classical.spatial import LogCSP
from eegdl.decoder.code_digest import code_digest
from tests.builders import FAST, ROOT, metrics

NET = (ROOT / "examples" / "power_net.py").read_text()
OWN = "--model", "mylab.py:PowerNet", "--set", "training.epochs=1"


def digest(code):
    return code_digest(usercode.name_of(code))


def pipeline(filters=4):
    return make_pipeline(LogCSP(filters), LinearDiscriminantAnalysis())


@pytest.mark.parametrize("other", [pipeline(2), make_pipeline(DummyClassifier())])
def test_another_pipeline_does_not_get_the_folds_of_the_first(easy, other):
    first = eegdl.evaluate(easy, pipeline(), folds=2, out="run")
    assert eegdl.evaluate(easy, pipeline(), folds=2, out="run", resume=True).accuracy == first.accuracy
    with pytest.raises(EegdlError, match="other code, parameters or weights of sklearn.pipeline:Pipeline"):
        eegdl.evaluate(easy, other, folds=2, out="run", resume=True)
    assert "the parameters of sklearn.pipeline:Pipeline" in Path("run/config.yaml").read_text()


@pytest.mark.parametrize("command", ["train", "evaluate --folds 2", "tune --folds 2 --trials 1"])
def test_an_edited_file_of_code_is_noticed(cli, runs, command):
    Path("mylab.py").write_text(NET)
    words = *command.split(), runs[0], *OWN, "--out", "run"
    cli(*words)
    cli(*words, "--resume")
    Path("mylab.py").write_text(NET.replace("0.3", "0.4"))
    assert "other code, parameters or weights of mylab.py:PowerNet" in cli(*words, "--resume", code=2).err


def test_a_file_that_the_code_imports_counts_too():
    Path("lab_with_sizes.py").write_text(f"from sizes_of_the_lab import WIDTH\n{NET}")
    digests = set()
    for width in (8, 16, 8):
        Path("sizes_of_the_lab.py").write_text(f"WIDTH = {width}")
        digests.add(code_digest(usercode.anchored("lab_with_sizes.py:PowerNet")))
    assert len(digests) == 2


def test_a_script_counts_by_what_its_network_uses_and_not_by_its_other_lines():
    def defined(width, rest):
        scope = {"__name__": "__main__"}
        exec(f"{rest}\nWIDTH = {width}\n{NET.replace('Conv1d(n_chans, width', 'Conv1d(n_chans, WIDTH')}", scope)
        return scope["PowerNet"]

    assert digest(defined(8, "resume = False")) == digest(defined(8, "\nresume = True")) != digest(defined(4, ""))


def test_objects_count_by_their_parameters_weights_and_functions():
    def linear(seed):
        torch.manual_seed(seed)
        return torch.nn.Sequential(torch.nn.Linear(2, 2))

    def scaled(factor):
        return make_pipeline(FunctionTransformer(lambda x: factor * x))

    with torch.random.fork_rng():
        assert digest(linear(0)) == digest(linear(0)) != digest(linear(1))
    assert digest(scaled(2)) == digest(scaled(2)) != digest(scaled(3))
    assert digest(FunctionTransformer(np.log)) != digest(FunctionTransformer(np.exp))


def test_another_start_model_or_weights_file_under_the_same_name_is_noticed(cli, runs):
    cli("train", runs[0], *FAST, "--out", "base")
    words = "train", runs[2], "--test", runs[3], "--init", "base", "--out", "run"
    cli(*words)
    cli(*words, "--resume")
    cli("train", runs[1], *FAST, "--out", "base", "--overwrite")
    assert "another --init model" in cli(*words, "--resume", code=2).err

    Path("mylab.py").write_text(NET)
    words = "train", runs[0], "--test", runs[1], *OWN, "--set", "voters.network.start_from=w.pt", "--out", "own"
    torch.save(usercode.resolve("mylab.py:PowerNet")(11, 2).state_dict(), "w.pt")
    cli(*words)
    torch.save(usercode.resolve("mylab.py:PowerNet")(11, 2).state_dict(), "w.pt")
    assert "weights of w.pt" in cli(*words, "--resume", code=2).err


def test_an_edited_config_yaml_does_not_get_the_stored_folds(cli, runs):
    cli("evaluate", runs[0], *FAST, "--folds", 2, "--out", "run")
    before, config = metrics("run"), Path("run/config.yaml")
    config.write_text(config.read_text().replace("gamma: 0.05", "gamma: 0.5"))
    assert "voters.covariance.gamma" in cli("evaluate", "--resume", "--out", "run", code=2).err
    assert metrics("run") == before


def test_kept_pretraining_is_not_taken_for_edited_code(easy):
    def fitted(text):
        Path("mylab.py").write_text(text)
        decoder = Decoder("mylab.py:PowerNet", settings={"training.epochs": 1, "training.pretrain_steps": 1})
        return decoder.fit(easy[:20], pool=easy[40:]).model_.ensemble.members["network"].trunk.networks[0]

    assert fitted(NET).spatial.out_channels == 16
    assert fitted(NET.replace("= 16", "= 12")).spatial.out_channels == 12


def transformer_of(channels):
    return FunctionTransformer(lambda x: x[:, channels])


@pytest.mark.parametrize(
    ("make", "one", "other"),
    [
        (FunctionTransformer, np.var, np.mean),
        (lambda function: FunctionTransformer(partial(function, axis=2)), np.var, np.std),
        (lambda weights: LogisticRegression(class_weight=weights), {0: 1, 1: 9}, {1: 1, 0: 9}),
        (transformer_of, [0], [0, 1]),
        (lambda width: FunctionTransformer(PCA(width).fit_transform), 2, 3),
    ],
)
def test_numpys_functions_numbered_keys_lists_and_methods_count(make, one, other):
    assert digest(make(one)) == digest(make(one)) != digest(make(other))


def test_a_list_that_only_collects_results_does_not_count():
    shapes, calls = [], [0]

    def noting(x):
        shapes.append(x.shape)
        calls[0] += 1
        return x

    before = digest(FunctionTransformer(noting))
    noting(np.zeros(3))
    assert digest(FunctionTransformer(noting)) == before
