"""What people pass from Python either works, or gets an error that names the cause."""

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from eegdl import Decoder, EegdlError, EegdlWarning
from eegdl.data.labels.trial_labels import as_labels
from tests.builders import as_raw


def quick(**more):
    return Decoder("csp-lda", sfreq=125, **more)


def epochs_of(trials, names=("left", "right"), factor=1.0, kind="eeg"):
    events = np.c_[1000 * np.arange(len(trials)), np.zeros(len(trials), int), trials.targets + 1]
    info = mne.create_info(list(trials.channels), trials.sfreq, kind)
    return mne.EpochsArray(factor * trials.data, info, events, 0, {names[0]: 1, names[1]: 2}, verbose="error")


@pytest.fixture(scope="module")
def expected(easy):
    return quick().fit(easy.data[:60], easy.targets[:60]).predict_proba(easy.data[60:])


@pytest.mark.parametrize("named", [False, True])
def test_channels_last_are_turned_round(easy, expected, named):
    turned = easy.data.swapaxes(1, 2)
    with pytest.warns(EegdlWarning, match="taken to be trials, samples, channels"):
        decoder = quick(channels=easy.channels if named else None).fit(turned[:60], easy.targets[:60])
        np.testing.assert_allclose(decoder.predict_proba(turned[60:]), expected, atol=1e-5)


@pytest.mark.parametrize("form", [list, torch.from_numpy, lambda x: x[:, None], lambda x: x[..., None]])
def test_other_forms_of_an_array(easy, expected, form):
    decoder = quick().fit(form(easy.data[:60]), easy.targets[:60])
    np.testing.assert_allclose(decoder.predict_proba(form(easy.data[60:])), expected, atol=1e-5)


def test_arrays_that_are_no_trials(easy, quietly):
    with pytest.raises(EegdlError, match="first axis must be that of the trials"):
        quick().fit(easy.data.transpose(1, 2, 0), easy.targets)
    with pytest.raises(EegdlError, match="all of one shape"):
        quick().fit([easy.data[0], easy.data[1, :, :100]], [0, 1])


@pytest.mark.parametrize(
    "form", [lambda y: y[:, None], lambda y: y[None], lambda y: np.eye(2)[y], pd.Series, pd.DataFrame, lambda y: y > 0]
)
def test_other_forms_of_labels(easy, expected, form):
    decoder = quick().fit(easy.data[:60], form(easy.targets[:60]))
    assert decoder.classes_.tolist() == [0, 1]
    assert decoder.score(easy.data[60:], form(easy.targets[60:])) == np.mean(expected.argmax(1) == easy.targets[60:])


@pytest.mark.parametrize(
    ("classes", "form"),
    [
        ([2, 10], lambda y: np.array(y, object)),
        ([2, 10], lambda y: pd.DataFrame({"class": y, "note": "text"}).to_numpy()[:, :1]),
        ([2, 10], lambda y: pd.Series(y, dtype="Int64")),
        ([2, 10], lambda y: pd.Series(y, dtype="category")),
        ([0.5, 2.0], lambda y: pd.Series(y, dtype=object)),
        ([False, True], lambda y: np.array(y, object)),
        ([False, True], np.array),
    ],
)
def test_labels_are_predicted_in_their_own_type_however_they_are_held(easy, expected, classes, form):
    labels = [classes[target] for target in easy.targets]
    quick().fit(easy.data[:60], form(labels[:60])).save("model.eegdl")
    decoder = eegdl.load("model.eegdl")
    predicted = decoder.predict(easy.data[60:]).tolist()
    assert predicted == [classes[index] for index in expected.argmax(1)]
    assert {type(label) for label in predicted} == {type(classes[0])}
    assert decoder.score(easy.data[60:], form(labels[60:])) > 0.9


@given(st.lists(st.integers(-(2**62), 2**62) | st.none(), min_size=1).filter(lambda labels: set(labels) != {None}))
def test_whole_numbers_among_gaps_stay_whole(labels):
    text, values, has_changed_type = as_labels(np.array(labels, object), len(labels))
    assert text.tolist() == ["" if label is None else str(label) for label in labels]
    assert values.tolist() == sorted(set(labels) - {None}) and not has_changed_type


def test_numbers_mixed_with_text_are_said_to_become_text(easy):
    with pytest.warns(EegdlWarning, match="1, rest are not all numbers or all text"):
        decoder = quick().fit(easy.data, [[1, "rest"][target] for target in easy.targets])
    assert decoder.classes_.tolist() == ["1", "rest"]


def test_fine_tuning_predicts_in_the_type_of_the_new_labels(easy):
    first = Decoder("tangent-space", sfreq=125).fit(easy.data[:40], 1.0 * easy.targets[:40])
    tuned = Decoder("tangent-space", sfreq=125).fit(easy.data[40:60], easy.targets[40:60].astype(object), init=first)
    assert tuned.classes_.dtype.kind == "i" and tuned.score(easy.data[60:], easy.targets[60:]) > 0.9


@pytest.mark.parametrize("name", ["none", "None"])
def test_no_answer_is_not_taken_for_a_class_called_none(easy, name):
    with pytest.warns(EegdlWarning, match="it says 'no_answer' instead"):
        decoder = quick().fit(easy.data[:60], np.array([name, "hands"])[easy.targets[:60]])
    later = easy.data[60:].copy()
    later[-1, 1:] = 0
    with pytest.warns(EegdlWarning, match="1 of 20 trials get equal probabilities"):
        predicted = decoder.predict(later)
    assert predicted[-1] == "no_answer" and set(predicted[:-1]) == {name, "hands"}


def test_one_hot_columns_give_their_names(easy):
    assert quick().fit(easy.data, pd.get_dummies(easy.labels)).classes_.tolist() == ["left", "right"]


def test_several_labels_for_a_trial_are_refused(easy):
    with pytest.raises(EegdlError, match=r"labels of shape \(80, 2\)"):
        quick().fit(easy.data, np.ones((80, 2)))


@pytest.mark.parametrize(("gap", "as_text"), [(np.nan, False), (np.nan, True), (None, True), (pd.NA, True)])
def test_missing_labels_are_left_out(easy, gap, as_text):
    labels = [gap] * 5 + (easy.labels if as_text else easy.targets)[5:].tolist()
    with pytest.warns(EegdlWarning, match="5 training trials have no label"):
        decoder = quick().fit(easy.data[:60], labels[:60])
    assert len(decoder.classes_) == 2 and decoder.model_.info.n_trials == 55
    with pytest.warns(EegdlWarning, match="5 of these 25 trials have no label"):
        assert decoder.score(easy.data[55:], labels[:5] + labels[60:]) > 0.9


def test_labels_match_in_any_case_or_type(easy):
    decoder = Decoder("tangent-space").fit(epochs_of(easy[:40]))
    assert decoder.score(epochs_of(easy[60:], ("Left", "RIGHT"))) == decoder.score(epochs_of(easy[60:])) > 0.9
    assert decoder.partial_fit(epochs_of(easy[40:60], ("Left", "RIGHT"))).model_.info.n_later == 20
    with pytest.warns(EegdlWarning, match="class 0, 1 count as wrong"):
        assert decoder.score(easy[60:], easy.targets[60:]) == 0
    assert quick().fit(easy.data[:60], easy.targets[:60]).score(easy.data[60:], 1.0 * easy.targets[60:]) > 0.9


@pytest.mark.parametrize("form", [np.array, pd.Index])
def test_names_in_an_array(easy, runs, form):
    decoder = quick(channels=form(easy.channels)).fit(easy.data[:60], easy.labels[:60])
    decoder.save("model.eegdl")
    assert decoder.score(easy.data[60:], easy.labels[60:]) == eegdl.load("model.eegdl").score(easy[60:]) > 0.9
    trials = eegdl.read(runs[0], channels=form(["C4", "C3"]), classes=form(["right", "left"]), window=np.r_[1, 2])
    assert (trials.channels, trials.classes, trials.window) == (("C4", "C3"), ("right", "left"), (1, 2))


def test_epochs_in_microvolts_and_then_their_array(easy):
    with pytest.warns(EegdlWarning, match="corrected by 1e-06"):
        decoder = Decoder("csp-lda").fit(epochs_of(easy[:60], factor=1e6))
    np.testing.assert_allclose(
        decoder.predict_proba(1e6 * easy.data[60:]), decoder.predict_proba(easy.data[60:]), atol=1e-4
    )


def test_a_raw_is_read_as_its_file_would_be(easy, runs):
    from_files = eegdl.read(runs[:2])
    for raws in ([mne.io.read_raw(run, verbose="error") for run in runs[:2]], [as_raw(easy[:20]), as_raw(easy[20:40])]):
        trials = eegdl.read(raws)
        np.testing.assert_allclose(trials.data, from_files.data, atol=1e-10)
        assert np.array_equal(trials.labels, from_files.labels) and len(set(trials.origin.run)) == 2
    assert len(eegdl.read(epochs_of(easy))) == 80


@pytest.mark.parametrize("use", [Decoder().fit, eegdl.train, eegdl.evaluate])
def test_a_raw_is_no_trials(easy, use):
    with pytest.raises(EegdlError, match=r"eegdl\.read\(raw\)"):
        use(as_raw(easy))


def test_read_refuses_an_array(easy):
    with pytest.raises(EegdlError, match="from_array"):
        eegdl.read(easy.data)


@pytest.mark.parametrize("kind", ["mag", "grad"])
def test_meg_is_refused_as_such(easy, kind):
    with pytest.raises(EegdlError, match=f"{kind} channel.*MEG"):
        Decoder("csp-lda").fit(epochs_of(easy, kind=kind))
