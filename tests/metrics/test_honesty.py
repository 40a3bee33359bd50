"""Noise never scores above chance, however the trials overlap or were seen before."""

import shutil
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from eegdl import EegdlError, EegdlWarning, Trials
from eegdl.data.checks.seen import Seen
from eegdl.data.pool import Pool
from eegdl.data.splits import inner_splits, make_splits, refuse_shared
from eegdl.data.trials import concatenate
from eegdl.functional.ridge import fit_ridge
from eegdl.metrics.scores import kappa, score
from tests.builders import FAST, ROOT, metrics, noise, write_raw, write_recording


@pytest.fixture
def days(cli):
    for day in (1, 2, 3):
        write_raw(Path(f"data/day{day}_raw.fif"), noise(day))
    write_raw(Path("new_raw.fif"), noise(4))
    write_raw(Path("sub-9_raw.fif"), noise(5))
    return cli("train", "data", "--pool", "sub-9_raw.fif", *FAST, "--out", "run").out


def test_known_trials_are_never_scored(cli, days):
    assert "day" not in days.splitlines()[-1]
    shutil.copy("data/day3_raw.fif", "renamed_raw.fif")
    for words in (["data/day3_raw.fif"], ["renamed_raw.fif", "--window", -2, 1], ["sub-9_raw.fif"]):
        done = cli("train", *words, "--init", "run", "--out", "tuned", "--overwrite")
        assert "trained on 40 of these 40" in done.err and metrics("tuned")["accuracy"] is None
    cli("train", "new_raw.fif", "--init", "run", "--out", "second")
    for start in ("run", "second"):
        err = cli("train", "data/day1_raw.fif", "--test", "renamed_raw.fif", "--init", start, code=2).err
        assert "40 of the 40 test trials" in err
    done = cli("train", "sub-9_raw.fif", "--test", "renamed_raw.fif", "new_raw.fif", "--init", "run", "--out", "part")
    assert "left out" in done.err and metrics("part")["n_trials"] == 40 and metrics("part")["accuracy"] < 0.7
    cli("train", "new_raw.fif", "renamed_raw.fif", "--init", "run", "--out", "mixed")
    assert "renamed" not in Path("mixed/predictions.csv").read_text()


def test_predict_and_score_say_which_trials_are_known(cli, days):
    assert "40 of the 80 trials are known" in cli("predict", "run", "new_raw.fif", "data/day1_raw.fif").err
    assert "known" not in cli("predict", "run", "new_raw.fif").err
    with pytest.warns(EegdlWarning, match="40 of these 40"):
        eegdl.load("run").score(eegdl.read("data/day2_raw.fif").data, ["left"] * 40)


def test_a_model_without_digests_cannot_be_vouched_for(cli, runs):
    old = ROOT / "tests" / "fixtures" / "format-1" / "runs" / "finished"
    for start, out in ((old, "first"), ("first", "second")):
        done = cli("train", runs[out == "first"], "--init", start, "--set", "training.steps=2", "--out", out)
        assert "cannot be vouched for" in done.err and "cannot be vouched for" in done.out


@given(st.integers(0, 340), st.integers(100, 375), st.sampled_from([1.0, 1e6]))
def test_digests_survive_another_window_unit_and_channel_order(easy, start, length, unit):
    seen = Seen.from_json(Seen.of(easy[:5]).to_json())
    others = easy[:10].pick(easy.channels[::-1])
    others = replace(others, data=(others.data[..., start : start + length] + np.float32(1e-5)) * np.float32(unit))
    assert seen.knows(others).tolist() == [True] * 5 + [False] * 5


def test_a_window_that_shares_no_sample_is_known_by_its_cue():
    path = write_raw(Path("a_raw.fif"), noise(0))
    assert Seen.of(eegdl.read(path, window=(0, 1))).knows(eegdl.read(path, window=(2, 3), channels=["C4"])).all()


def test_hum_flat_and_railed_channels_make_no_trial_known():
    hum = 1e-2 * np.sin(2 * np.pi * 50 * np.arange(750) / 250)
    data = hum + 1e-5 * np.random.default_rng(0).standard_normal((400, 3, 750))
    data[:, 0], data[:, 1] = 0, np.arange(750) > 300
    trials = Trials.from_array(data, sfreq=250)
    assert not Seen.of(trials[:200]).knows(trials[200:]).any() and len(set(trials.origin.block)) == 400


def overlapping(seed=10):
    raw = noise(seed)
    cues = zip(raw.annotations.onset, raw.annotations.description, strict=True)
    events = [[round((t + 0.4 * k) * 125), 0, 1 + (name == "right")] for t, name in cues for k in range(5)]
    return mne.Epochs(raw, np.array(events), {"left": 1, "right": 2}, 0, 2, baseline=(0, 1), verbose="error")


def test_overlapping_epochs_score_at_chance(cli):
    overlapping().save("rec-epo.fif", verbose="error")
    out = cli("evaluate", "rec-epo.fif", *FAST, "--out", "run").out
    assert metrics("run")["n_independent"] == 40 and metrics("run")["accuracy"] < 0.63
    assert "no better than chance" in next(line for line in out.splitlines() if line.startswith("Accuracy"))


@pytest.mark.parametrize("form", ["epochs", "single epochs", "array", "filtered file"])
def test_epochs_that_share_samples_are_one_block_in_inner_folds_too(form):
    epochs, order = overlapping().load_data(), np.random.default_rng(0).permutation(200)
    if form == "array":
        trials = Trials.from_array(epochs.get_data()[order], epochs.events[order, 2], sfreq=125)
    elif form == "filtered file":
        epochs[order].filter(8, 30, verbose="error").resample(100).save("a-epo.fif", verbose="error")
        trials = eegdl.read("a-epo.fif")
    else:
        trials = eegdl.Decoder()._trials(epochs[order] if form == "epochs" else [epochs[int(i)] for i in order]).trials
    assert len(set(trials.origin.block)) == 40
    for split in [*inner_splits(trials, 3, 0), *make_splits(trials, "kfold")]:
        assert not set(order[split.train] // 5) & set(order[split.test] // 5)


def test_made_up_events_join_no_epochs(easy):
    info = mne.create_info(list(easy.channels), easy.sfreq, "eeg")
    assert (
        len(set(eegdl.Decoder()._trials(mne.EpochsArray(easy.data, info, verbose="error")).trials.origin.block)) == 80
    )


def test_overlapping_trials_make_no_overconfident_model():
    unseen = overlapping(11)
    assert np.abs(eegdl.Decoder("tangent-space").fit(overlapping()).predict_proba(unseen) - 0.5).mean() < 0.1


def test_ridge_leaves_whole_blocks_out():
    x, goals = torch.randn(12, 30, dtype=torch.float64), torch.eye(2, dtype=torch.float64)[torch.arange(12) % 2]
    ours = fit_ridge(x, goals, [torch.arange(4)])
    centred, kept = x[4:] - x[4:].mean(0), goals[4:]
    refits = [
        kept.mean(0) + (x[:4] - x[4:].mean(0)) @ centred.T @ torch.linalg.solve(gram, kept - kept.mean(0))
        for penalty in (0.03, 0.1, 0.3, 1, 3, 10, 30)
        for gram in [centred @ centred.T + penalty * x.var(0, correction=0).sum() * torch.eye(8)]
    ]
    assert any(torch.allclose(ours.held_out[:4], refit, atol=1e-6) for refit in refits)


def test_the_same_samples_under_another_window_never_stand_on_both_sides():
    path = write_raw(Path("a_raw.fif"), noise(0))
    early, late = (eegdl.read(path, window=window) for window in ((0, 2), (1, 3)))
    early, late = (Trials.from_array(t.data, t.labels, sfreq=125, channels=t.channels) for t in (early, late))
    with pytest.raises(EegdlError, match="share samples"):
        refuse_shared(early, late)
    with pytest.raises(EegdlError, match="twice"):
        make_splits(concatenate([early, late]), "kfold")
    assert len(Pool.of(late, [early]).for_fit(early[:30], None)) == 10


def test_chance_follows_what_each_model_had_to_choose_from(cli):
    write_raw(Path("data/sub-1_raw.fif"), noise(1))
    write_raw(Path("data/sub-2_raw.fif"), noise(2, ("hands", "feet")))
    cli("evaluate", "data", *FAST, "--out", "run")
    scores = metrics("run")
    assert (scores["chance"], scores["chance_threshold"], scores["balanced_chance"]) == (0.5, 47 / 80, 0.5)
    assert scores["kappa"] == pytest.approx(2 * scores["accuracy"] - 1) and scores["roc_auc"] < 0.65


def test_naming_each_persons_usual_class_is_chance():
    targets, people = np.repeat([0, 1, 0, 1], [40, 10, 10, 40]), np.repeat([0, 1], 50)
    scores = score(targets, np.eye(2)[people], ("a", "b"), 100, seen_subjects=people)
    assert (scores.accuracy, scores.chance, scores.kappa) == pytest.approx((0.8, 0.8, 0))


def test_the_standard_error_of_kappa_over_strata_is_its_spread():
    cells, rng = np.array([[[50, 15], [20, 15]], [[10, 10], [20, 60]]]), np.random.default_rng(0)
    draws = np.stack([rng.multinomial(100, table.flatten() / 100, 4000) for table in cells], 1).reshape(-1, 2, 2, 2)
    assert kappa(cells, 200)[1] == pytest.approx(np.std([kappa(draw, 200)[0] for draw in draws]), rel=0.05)


def test_an_imbalanced_score_shows_balanced_accuracy_and_its_verdict_first(cli, easy):
    def first_line(*words):
        out = cli("train", *words, *FAST, "--out", "run", "--overwrite").out
        return next(line for line in out.splitlines() if line.startswith("Accuracy"))

    path = write_raw(Path("noise_raw.fif"), noise(0, ("left",) * 9 + ("right",), 80))
    assert "no better than chance" in first_line(path)
    line = first_line(path, "--set", "training.class_weights=null")
    assert line.startswith("Accuracy  90.0%, balanced 50.0%, no better than chance")
    write_recording(Path("a_raw.fif"), easy[:40])
    write_recording(Path("b_raw.fif"), easy[40:][(easy.labels[40:] == "left") | (np.arange(40) < 10)])
    line = first_line("a_raw.fif", "--test", "b_raw.fif")
    assert "balanced" in line and "chance" not in line
