import mne
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score

import eegdl
from eegdl import Decoder, EegdlError


def as_epochs(trials):
    events = np.c_[np.arange(len(trials)) * 1000, np.zeros(len(trials), int), trials.targets + 1]
    info = mne.create_info(list(trials.channels), trials.sfreq, "eeg")
    return mne.EpochsArray(trials.data, info, events, event_id={"left": 1, "right": 2}, verbose="error")


def test_trials_epochs_and_arrays_give_the_same_decoder(easy):
    decoder = Decoder("tangent-space", sfreq=easy.sfreq)
    expected = clone(decoder).fit(easy[:60]).predict_proba(easy[60:])
    np.testing.assert_allclose(
        clone(decoder).fit(as_epochs(easy[:60])).predict_proba(as_epochs(easy[60:])), expected, atol=1e-5
    )
    np.testing.assert_allclose(
        decoder.fit(easy.data[:60], easy.labels[:60]).predict_proba(easy.data[60:]), expected, atol=1e-5
    )


def test_integer_labels_keep_their_type_and_order_through_saving(easy):
    y = np.array([10, 2])[easy.targets]
    Decoder("csp-lda", sfreq=easy.sfreq).fit(easy.data[:60], y[:60]).save("m.eegdl")
    loaded = eegdl.load("m.eegdl")
    assert loaded.classes_.tolist() == [2, 10] and loaded.score(easy.data[60:], y[60:]) >= 0.85
    np.testing.assert_allclose(
        clone(loaded).fit(easy[:60], y[:60]).predict_proba(easy[60:]), loaded.predict_proba(easy.data[60:]), atol=1e-5
    )


@pytest.mark.parametrize("convert", [lambda trials: trials, as_epochs, lambda trials: trials.data])
def test_inside_cross_validation(easy, convert):
    assert (
        cross_val_score(Decoder("tangent-space", sfreq=125), convert(easy), easy.labels, cv=2, scoring="roc_auc").min()
        > 0.9
    )


def test_inside_a_grid_search(easy):
    grid = {"settings": [{"filterbank.bands": [[40, 55]]}, {"filterbank.bands": [[8, 13]]}]}
    assert GridSearchCV(Decoder("tangent-space"), grid, cv=2).fit(easy, easy.labels).best_index_ == 1


def test_score_weighs_the_trials(easy):
    decoder = Decoder("tangent-space").fit(easy[:60])
    test = easy[60:]
    labels = decoder.predict(test)
    labels[0] = "left" if labels[0] == "right" else "right"
    weights = np.r_[19, np.ones(19)]
    assert decoder.score(test, labels) == 0.95
    assert decoder.score(test, labels, sample_weight=weights) == 0.5


def test_an_array_needs_its_rate(easy):
    with pytest.raises(EegdlError, match="sfreq"):
        Decoder().fit(easy.data, easy.labels)


def test_an_array_as_the_pool_is_refused_with_the_way_out(easy):
    with pytest.raises(EegdlError, match="Trials.from_array"):
        Decoder("tangent-space", sfreq=easy.sfreq).fit(easy[:40], pool=easy.data[40:])
