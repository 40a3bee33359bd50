"""What is asked is what runs and what is recorded."""

import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone

import eegdl
from eegdl import Decoder, EegdlError, EegdlWarning, simulate
from eegdl.config.request import load_request
from eegdl.config.yaml_text import read_yaml
from eegdl.data.opening.dataset import Dataset
from eegdl.data.trials import concatenate
from eegdl.experiment.resolve import resolve
from eegdl.training.trainer import Trainer
from tests.builders import FAST, as_raw, metrics, probabilities, with_origin, write_raw, write_recording

BLIND = {"data.channels": ["Pz"], "data.window": [1.0, 1.4]}


def said(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **keywords)
    return " ".join(str(warning.message) for warning in caught if warning.category is EegdlWarning)


@pytest.fixture
def trainings(monkeypatch):
    """For each run of Lightning: its networks, its steps and its epochs, as set."""
    recorded, fit = [], Trainer.fit

    def watched(self, network, batches, *more):
        recorded.append((len(network), batches.settings.steps, batches.settings.epochs))
        return fit(self, network, batches, *more)

    monkeypatch.setattr(Trainer, "fit", watched)
    return recorded


@pytest.mark.parametrize("as_trials", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_compared_models_predict_as_they_do_alone(runs, as_trials, order):
    data = eegdl.read(runs[:2]) if as_trials else runs[:2]
    models = {
        "all": Decoder("tangent-space"),
        "blind": Decoder("tangent-space", settings=BLIND),
        "pooled": Decoder("tangent-space", settings={"data.pool": [runs[2]]}),
    }
    result = eegdl.evaluate(data, dict(list(models.items())[::order]), protocol="runs", out="together")
    assert result.models["all"].accuracy > result.models["blind"].accuracy + 0.2
    assert "1 channels" in result.models["blind"].data
    eegdl.evaluate(data, "together/config.yaml", out="again")
    for name, model in models.items():
        eegdl.evaluate(data, model, protocol="runs", out=name)
        for run in ("together", "again"):
            compared = probabilities(f"{run}/models/{name}/predictions.csv")
            np.testing.assert_array_equal(compared, probabilities(f"{name}/predictions.csv"))


def test_a_trial_that_one_window_loses_is_lost_for_all_and_overlaps_in_one_count_for_all(runs):
    models = {"usual": "tangent-space", "long": Decoder("tangent-space", settings={"data.window": [0.5, 5]})}
    with pytest.warns(EegdlWarning, match="Up to 2 trial"):
        result = eegdl.evaluate(runs[:2], models, protocol="runs")
    assert [model.n_trials for model in result.models.values()] == [38, 38]
    models["long"] = Decoder("tangent-space", settings={"data.window": [0.5, 6]})
    with pytest.raises(EegdlError, match="too few for 3 folds"):
        eegdl.evaluate(runs[:2], models, folds=3)


def test_labelled_stretches_are_cut_once_for_models_with_other_windows(easy):
    for k, name in enumerate(easy.classes * 2):
        write_raw(Path(name, f"{k}_raw.fif"), as_raw(easy[easy.labels == name][4 * k :][:4]).set_annotations(None))
    models = {"usual": "tangent-space", "short": Decoder("tangent-space", settings={"data.window": [1, 2]})}
    with pytest.warns(EegdlWarning, match="cut into windows of 3 s for all"):
        result = eegdl.evaluate(["left", "right"], models, folds=2)
    assert result.models["short"].n_trials == result.n_trials == 24 and "1 to 2 s" in result.models["short"].data


def test_what_compared_models_must_share_is_the_first_ones(easy):
    rival = Decoder("csp-lda", settings={"evaluation.folds": 4, "data.classes": ["left", "feet"]})
    text = said(eegdl.evaluate, easy, ["tangent-space", rival])
    assert "csp-lda: its data.classes, evaluation.folds has no effect" in text
    with pytest.raises(EegdlError, match="cannot be compared"):
        eegdl.evaluate(easy, ["tangent-space", "self-paced"])


def test_flags_reach_the_rivals_of_a_stored_config(cli, runs):
    cli("evaluate", runs[0], "--model", "tangent-space,csp-lda", "--folds", 2, "--out", "run")
    words = "--align", "none", "--set", "voters.covariance.gamma=0.5"
    err = cli("evaluate", "--config", "run/config.yaml", *words, "--out", "again").err
    assert metrics("again")["models"]["csp-lda"]["align"] == "none"
    assert "csp-lda: voters.covariance.gamma has no effect" in err


def test_a_clone_of_a_trained_or_a_loaded_decoder_is_the_same_model(easy):
    decoder = eegdl.train(easy, Decoder("tangent-space", settings=BLIND), out="run").decoder
    for source in (decoder, eegdl.load("run")):
        again = clone(source)
        assert not said(again.fit, easy)
        np.testing.assert_allclose(again.predict_proba(easy), decoder.predict_proba(easy), atol=1e-5)


def test_classes_are_kept_of_trials_as_of_files():
    trials = simulate(48, 4)
    decoder = Decoder("tangent-space", settings={"data.classes": ["Right", "feet"]})
    assert clone(decoder).fit(trials).classes_.tolist() == ["feet", "right"]
    result = eegdl.train(trials[:36], decoder, test=trials[36:])
    assert result.scores.classes == ["right", "feet"] and result.n_trials == 6
    assert "data.classes has no effect" in said(decoder.fit, trials, trials.targets)


def test_init_records_the_model_that_was_trained_and_the_record_repeats_it(cli, runs):
    cli("train", runs[0], *FAST, "--out", "base")
    words = "--model", "csp-lda", "--set", "filterbank.bands=[[9, 14]]", "--set", "reject_uv=900"
    done = cli("train", runs[1], "--test", runs[2], "--init", "base", *words, "--out", "run")
    assert "filterbank.bands, --model csp-lda have no effect" in done.err and "Training tangent-space" in done.out
    stored = read_yaml(Path("run/config.yaml"))
    assert (stored["model"], stored["filterbank"]["bands"], stored["reject_uv"]) == ("tangent-space", [[8, 30]], 900)
    assert cli("train", "--config", "run/config.yaml", "--out", "again").err == ""
    np.testing.assert_array_equal(*(probabilities(f"{run}/predictions.csv") for run in ("run", "again")))
    assert cli("train", runs[1], "--init", "base", "--out", "plain").err == ""


def test_starting_from_the_prior_learns_from_the_labels_and_keeps_its_events(cli, easy):
    coded = write_recording(Path("a_raw.fif"), replace(easy[:40], labels=(easy.targets[:40] + 7).astype(str)))
    cli("train", coded, "--model", "prior", "--events", "7=right,8=left", "--out", "first")
    assert "no weights to pass on" in cli("train", coded, *FAST, "--init", "first", "--out", "run").err
    assert metrics("first")["accuracy"] < 0.3 and metrics("run")["accuracy"] >= 0.8


def test_a_pool_loses_the_training_trials_in_fit_and_nothing_else(easy):
    def fitted(pool):
        return Decoder("sklearn").fit(easy[:20], pool=pool).predict_proba(easy[60:])

    np.testing.assert_array_equal(fitted(easy[:50]), fitted(easy[20:50]))
    assert np.abs(fitted(easy[20:50]) - fitted(None)).max() > 1e-3
    assert "nothing but the training trials" in said(fitted, easy[:20])


def test_a_pool_that_the_ridge_classifier_sets_aside_is_named(easy):
    swapped = replace(easy[40:], labels=np.where(easy.labels[40:] == "left", "right", "left"))
    assert "The pool gets no weight" in said(Decoder("tangent-space").fit, easy[:40], pool=swapped)
    assert not said(Decoder("tangent-space").fit, easy[:4], pool=easy[20:])


def test_epochs_objects_are_not_taken_for_one_file(easy):
    training, pool = (
        mne.Epochs(as_raw(t), tmin=0.5, tmax=3, baseline=None, verbose=0) for t in (easy[:20], easy[20:40])
    )
    assert eegdl.train(training, "tangent-space", pool=pool).fitted.info.n_trials == 40


def test_a_namesake_in_the_pool_is_named_and_can_be_kept(easy):
    names = "ours/sub-01", "theirs/sub-01", "theirs/sub-02"
    ours, *pool = (write_recording(Path(f"{n}_raw.fif"), easy[20 * k :][:20]) for k, n in enumerate(names))
    with pytest.warns(EegdlWarning, match="20 trials of the pool.*theirs.sub-01.*keep_namesakes"):
        assert eegdl.train(ours, "tangent-space", pool=pool).fitted.info.n_trials == 40
    keeping = Decoder("tangent-space", settings={"data.keep_namesakes": True})
    result = eegdl.train(ours, keeping, pool=[ours, *pool])
    assert result.fitted.info.n_trials == 60 and "keep_namesakes" not in str(result.warnings)


def test_three_subjects_are_scored_and_saved_with_the_same_training(trainings):
    people = concatenate([with_origin(simulate(12, seed=k), subject=f"p{k}") for k in range(3)])
    eegdl.train(people, Decoder(settings={"training.steps": 2}), out="run")
    assert trainings == [(3, 2, None)] * 2
    assert "on 3 subjects as on a pool: the voter pooled takes part" in Path("run/config.yaml").read_text()


def test_the_record_holds_only_the_voters_that_took_part(easy):
    unknown = replace(easy, labels=easy.targets.astype(str), classes=("0", "1"))
    result = eegdl.train(unknown[:20], Decoder(settings={"training.steps": 1}), test=unknown[60:], out="run")
    assert list(read_yaml(Path("run/config.yaml"))["voters"]) == list(result.fitted.ensemble.members)
    assert list(result.config.voters) == ["covariance", "network", "power"]
    assert load_request(file=Path("run/config.yaml")).config.voters == load_request().config.voters  # for other data


@pytest.mark.parametrize("once", [True, False])
def test_epochs_leave_the_pretraining_its_steps(easy, trainings, once):
    settings = {"training.epochs": 1, "training.pretrain_steps": 7, "training.pretrain_once": once}
    Decoder("log-power", settings=settings | {"voters.network.learn_bands": True}).fit(easy[:20], pool=easy[40:])
    assert trainings == [(1, 7, None), (1, 150, 1)]


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ("csp-lda", {"training.epochs": 3}, "training.epochs has no effect: csp-lda has no network"),
        ("csp-lda", {"training.steps": 300}, "training.steps has no effect"),
        ("csp-lda", {"training.devices": 2}, "training.devices has no effect"),
        ("csp-lda", {"csp.betas": [0.2]}, "csp.betas has no effect: it is for a pool"),
        ("csp-lda", {"csp.filters": 20}, "no more than 11 filters"),
        ("csp-lda", {"voters.classical.weight": 3}, "the only voter"),
        ("csp-lda", {"voters.classical.formula.window": 5}, "log-variances"),
        ("csp-lda", {"select.members": 9}, "select.members has no effect"),
        ("csp-lda", {"focus": "motor"}, "dense caps"),
        ("csp-lda", {"data.unit": "uV", "data.sfreq": 9}, "data.sfreq, data.unit have no effect"),
        ("csp-lda", {"data.events": {"T1": "up"}}, "data.events.T1 has no effect"),
        ("csp-lda", {"data.test": ["a.fif"], "data.init": "run"}, "data.test, data.init has no effect"),
        ("csp-lda", {"evaluation.folds": 3}, "only evaluate"),
        ("csp-lda", {"tuning.trials": 3}, "only tune"),
        ("tangent-space", {"csp.filters": 2}, "has CSP filters"),
        ("tangent-space", {"voters.covariance.views.0.lags": 16}, "allow only 11"),
        ("tangent-space", {"formula.window": 5}, "formula.window has no effect"),
        ("scs-cnn", {"network.segments": 9}, "network.segments has no effect"),
        ("default", {"training.steps": 400}, "training.most_epochs=30 ends training on 80 trials after 90 steps"),
        ("default", {"training.steps": 5, "training.epochs": 2}, "training.steps has no effect"),
        ("default", {"training.finetune_lr": 0.1}, "nothing is fine-tuned"),
        ("default", {"training.pretrain_steps": 9}, "no pool to pretrain on"),
        ("default", {"training.augment": 0, "training.segments": 3}, "training.segments has no effect"),
        ("default", {"training.loss": "focal", "training.label_smoothing": 0.2}, "label_smoothing has no effect"),
        ("default", {"voters.pooled.weight": 2}, "only with a pool"),
        ("default", {"pooled.width": 2}, "voters.pooled.options.width has no effect"),
        ("default", {"voters.power.weight": 0, "voters.power.copies": 2}, "voters.power.copies has no effect"),
        ("default", {"voters.prior.weight": 2, "data.channels": ["Pz"]}, "the prior cannot vote"),
        ("default", {"csp.filters": 9}, "csp.most_rows=8"),
        ("log-power", {"training.lr": 0.1, "voters.network.training.lr": 0.2}, "training.lr has no effect"),
    ],
)
def test_a_setting_without_effect_is_named_with_the_reason(easy, model, settings, message):
    assert message in said(resolve, "fit", [load_request(model, settings=settings)], Dataset(easy))


USED = {
    "seed": 3,
    "notch": 50,
    "align.mode": "none",
    "csp.filters": 2,
    "training.steps": 60,
    "training.lr": 0.02,
    "training.label_smoothing": 0,
    "voters.power": None,
    "voters.network.options.width": 2,
    "network.dropout": 0.1,
    "voters.prior.weight": 0,
    "voters.covariance.views.0.lags": 2,
    "data.channels": ["C3", "Cz", "C4"],
}


@given(st.sets(st.sampled_from(sorted(USED))))
def test_settings_that_are_used_get_no_warning_nor_does_their_record(keys):
    trials = simulate(80)
    request = load_request(settings={key: USED[key] for key in sorted(keys)})
    assert not said(resolve, "train", [request], Dataset(trials))
    record = resolve("train", [request], Dataset(trials)).config
    again = resolve("train", [type(request).stored(record)], Dataset(trials))
    assert again.config == record and not again.warnings


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("evaluate {0} {1} --model csp-lda --protocol runs --folds 5", "so it makes 2"),
        ("evaluate {0} {1} --model csp-lda --protocol calibration --folds 2", "--folds has no effect"),
        ("evaluate {0} --model csp-lda --folds 2 --axes trials,channels,samples", "these files state their axes"),
        ("train {0} --model prior --pool {1}", "The pool has no effect"),
        ("train {0} --model wavelet-knn --pool {1}", "The pool has no effect"),
    ],
)
def test_a_flag_without_effect_is_named(cli, runs, words, message):
    assert message in cli(*words.format(*runs).split(), "--out", "run").err
    assert any(message in text for text in metrics("run")["warnings"])
    assert not read_yaml(Path("run/config.yaml"))["data"]["pool"]


def test_updates_survive_saving_and_pickling(easy):
    louder = replace(easy, data=3 * easy.data)
    first = Decoder("tangent-space").fit(easy[:12]).partial_fit(louder[12:30])
    first.save("model.eegdl")
    others = [eegdl.load("model.eegdl"), pickle.loads(pickle.dumps(first))]
    expected = first.partial_fit(louder[30:50]).predict_proba(louder[50:])
    for decoder in others:
        np.testing.assert_allclose(decoder.partial_fit(louder[30:50]).predict_proba(louder[50:]), expected, atol=1e-6)


def test_the_commands_that_use_a_model_name_their_flags_without_effect(cli, runs, easy):
    cli("train", runs[0], *FAST, "--out", "run")
    mne.Epochs(as_raw(easy[:4]), tmin=0, tmax=3.6, baseline=None, verbose=0).save("cut-epo.fif", verbose=0)
    assert "--step has no effect" in cli("predict", "run", "cut-epo.fif", "--step", 1).err
    assert "--unit has no effect" in cli("export", "run", "--out", "m.onnx", "--unit", "uV").err
    replay = "--replay", runs[1], "--speed", 0, "--step", 20, "--publish", ""
    assert "--wait has no effect" in cli("stream", "run", *replay, "--wait", 3).err


def test_a_loaded_models_clone_is_fitted_on_an_array_of_its_window_and_channels(easy):
    settings = {"data.channels": ["C3", "Cz", "C4"], "data.window": [1, 3]}
    Decoder("tangent-space", settings=settings).fit(easy).save("model.eegdl")
    cut = easy.view(*settings.values())
    again = clone(eegdl.load("model.eegdl")).set_params(sfreq=cut.sfreq)
    told = said(again.fit, cut.data, cut.labels)
    assert "data.window has no effect" in told and "data.channels has no effect" in told
    np.testing.assert_allclose(again.predict_proba(cut.data), eegdl.load("model.eegdl").predict_proba(cut), atol=1e-4)
