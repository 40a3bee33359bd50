import warnings
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest

import eegdl
from eegdl import Decoder, EegdlError, EegdlWarning
from eegdl.data.electrodes import anatomy
from eegdl.deploy.runtime import open_predictor
from tests.builders import as_raw, metrics, read_csv, shuffled, write_raw

WITH_PRIOR = {"voters.prior": {"kind": "prior", "weight": 6}}


def prior_weight(decoder):
    ensemble = decoder.model_.ensemble
    return dict(zip(ensemble.members, ensemble.vote.weights.tolist(), strict=True)).get("prior", 0)


def relabelled(trials, **names):
    return replace(trials, labels=np.array([names.get(label, label) for label in trials.labels]), classes=())


def test_it_decodes_and_no_label_changes_it(easy):
    blank = replace(easy[:40], labels=np.full(40, ""), classes=())
    first, *others = (
        Decoder("prior", settings={"data.classes": ["left", "right"]}).fit(trials)
        for trials in (easy[:40], shuffled(easy[:40]), relabelled(easy[:40], left="right"), blank)
    )
    assert first.score(easy[40:]) >= 0.8
    for other in others:
        np.testing.assert_array_equal(other.predict_proba(easy[40:]), first.predict_proba(easy[40:]))


def test_a_recording_without_markers_gives_a_model_that_exports_and_streams(cli, easy, runs):
    write_raw(Path("bare_raw.fif"), as_raw(easy[:30]).set_annotations(None))
    assert "--classes left,right" in cli("train", "bare_raw.fif", "--model", "prior", code=2).err
    cli("train", "bare_raw.fif", "--model", "prior", "--classes", "left,right", "--out", "run")
    cli("export", "run", "--out", "prior.onnx")
    cli("predict", "prior.onnx", runs[3], "--out", "p.csv")
    assert np.mean([row["label"] == row["predicted"] for row in read_csv("p.csv")]) >= 0.8
    assert "left" in cli("stream", "prior.onnx", "--replay", runs[3], "--speed", 0, "--publish", "").out
    cli("train", "bare_raw.fif", "--test", runs[3], "--model", "prior", "--classes", "left,right", "--out", "scored")
    assert metrics("scored")["accuracy"] >= 0.8 and metrics("scored")["chance"] == 0.5
    assert open_predictor(Path("run")).info.signal.classes == ("left", "right")


@pytest.mark.parametrize(
    ("name", "meant"),
    [("Left Hand", "left"), ("right_fist", "right"), ("imagined-right", "right"), ("both_fists", "hands"),
     ("left foot", "feet"), ("Idle", "rest"), ("cue/LH", "left"), ("T1", None), ("leftover", None)],
)  # fmt: skip
def test_usual_names(name, meant):
    assert anatomy.meaning(name) == meant


@pytest.mark.parametrize(("cap", "over_c3"), [("biosemi128", "D19"), ("GSN-HydroCel-128", "E36"), ("biosemi64", "C3")])
def test_makers_caps_are_placed(cap, over_c3):
    names = mne.channels.make_standard_montage(cap).ch_names
    right_hand = anatomy.area_filters(names, np.ones(3, bool))[1]
    assert over_c3 in [names[row] for row in np.argsort(-right_hand)[:6]]


def test_what_it_does_not_know_is_named_and_gives_it_no_weight(easy):
    unknown = (
        relabelled(easy[:20], left="apple"),
        replace(easy[:20], channels=tuple(f"E{k}" for k in range(easy.shape[1]))),
    )
    for trials, word in zip(unknown, ("class apple", "electrodes E0"), strict=True):
        with pytest.raises(EegdlError, match=word):
            Decoder("prior").fit(trials)
        assert prior_weight(Decoder("tangent-space", settings=WITH_PRIOR).fit(trials)) == 0
    with pytest.raises(EegdlError, match="near C"):
        Decoder("prior").fit(replace(easy[:20].pick(["C3", "C4"]), channels=("Fp1", "O2")))


def test_the_training_trials_decide_its_weight(easy):
    with warnings.catch_warnings():
        warnings.simplefilter("error", EegdlWarning)
        few, many = (prior_weight(Decoder("tangent-space", settings=WITH_PRIOR).fit(easy[:n])) for n in (10, 80))
    assert few > 0.6 and few > 1.5 * many > 0
    with pytest.warns(EegdlWarning, match="may be swapped"):
        swapped = Decoder("tangent-space", settings=WITH_PRIOR).fit(relabelled(easy[:60], left="right", right="left"))
    assert prior_weight(swapped) == 0 and swapped.score(relabelled(easy[60:], left="right", right="left")) >= 0.8


def test_real_people_are_decoded_without_labels(real):
    trials = eegdl.read(real / "graz-2b" / "sub-04_ses-4-epo.fif")
    assert Decoder("prior").fit(shuffled(trials[:20])).score(trials[20:]) > 0.85
