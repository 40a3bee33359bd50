from dataclasses import replace

import numpy as np
import pytest
import torch

from eegdl import EegdlError, EegdlWarning, simulate
from eegdl.config.catalog import load_config
from eegdl.data.memory import large_arrays
from eegdl.data.trials import Trials, concatenate
from eegdl.decoder.fitting import fit_model
from eegdl.decoder.model_file import load_model, save_model
from eegdl.online.alignment import OnlineAlignment
from tests.builders import QUICK, accuracy, shuffled, with_origin

TANGENT = load_config("tangent-space")


def changed(trials, function):
    return replace(trials, data=np.ascontiguousarray(function(trials.data.copy()), np.float32))


def test_the_same_seed_gives_the_same_model_and_leaves_torchs_state_alone(model, easy):
    state = torch.get_rng_state()
    again, other = (fit_model(load_config(settings={**QUICK, "seed": seed}), easy[:60]) for seed in (0, 1))
    assert torch.equal(state, torch.get_rng_state())
    np.testing.assert_array_equal(again.predict_proba(easy[60:]), model.predict_proba(easy[60:]))
    assert not np.array_equal(other.predict_proba(easy[60:]), model.predict_proba(easy[60:]))


def test_shuffled_labels_score_at_chance():
    trials = shuffled(simulate(300, depth=0.7))
    assert 0.4 < accuracy(fit_model(load_config(settings=QUICK), trials[:100]), trials[100:]) < 0.6


@pytest.mark.parametrize("align", ["none", "online", "session"])
def test_test_labels_change_no_prediction(model, easy, align):
    np.testing.assert_array_equal(
        model.predict_proba(shuffled(easy[60:]), align), model.predict_proba(easy[60:], align)
    )


def test_online_alignment_never_looks_ahead(model, easy):
    later = changed(easy[60:], lambda x: np.concatenate([x[:10], 3 * x[10:, ::-1]]))
    np.testing.assert_allclose(model.predict_proba(later)[:10], model.predict_proba(easy[60:70]), atol=1e-6)


def test_alignment_recovers_a_shifted_cap(easy):
    gains = np.where(np.isin(easy.channels, ["C3", "C5", "CP3", "FC3"]), 3, 1)[:, None]
    model, moved = fit_model(TANGENT, easy[:40]), changed(easy[40:], lambda x: gains * x)
    assert (
        accuracy(model, moved, "none")
        < 0.7
        < 0.85
        < min(accuracy(model, moved, mode) for mode in ("online", "session"))
    )


def test_a_run_of_one_class_leaves_the_reference_near_the_training_one(easy):
    whole = simulate(160, depth=0.7, seed=1)
    model, fresh = fit_model(TANGENT, whole[:80]), whole[80:]
    lefts, online = fresh[fresh.labels == "left"], OnlineAlignment(model.info.reference)
    white = online.update(model.covariances(model.filter(lefts.data)))[-1]
    own = np.linalg.inv(model.session_mean(lefts.data))
    start, moved = online.start @ online.start, white @ white
    assert np.linalg.norm(moved - start) < 0.6 * np.linalg.norm(own - start)
    assert accuracy(model, lefts, "online") > 0.85 > accuracy(model, lefts, "session")


def test_sessions_of_one_class_each_are_not_aligned_away(easy):
    assert accuracy(fit_model(TANGENT, with_origin(easy[:60], session=easy.labels[:60])), easy[60:]) >= 0.85


def _flat(x):
    x[:, 1] = 0
    return x


@pytest.mark.parametrize("name", ["default", "csp-lda"])
@pytest.mark.parametrize(
    ("damage", "rank"),
    [
        (lambda x: x - x.mean(1, keepdims=True), 10),
        (lambda x: x[:, [0, 0, *range(2, 11)]], 10),
        (_flat, 10),
        (lambda x: x + 0.05, 11),
    ],
    ids=["average reference", "duplicate", "flat", "offset of 50 mV"],
)
def test_awkward_channels_train_and_their_rank_is_reported(easy, name, damage, rank):
    trials = changed(easy, damage)
    model = fit_model(load_config(name, settings=QUICK), trials[:60])
    assert model.report.rank == rank and accuracy(model, trials[60:]) >= 0.8


def test_ten_trials_with_fewer_samples_than_channels_and_a_batch_of_64():
    data = np.random.default_rng(0).standard_normal((10, 40, 30)) * 1e-5
    trials = Trials.from_array(data, np.arange(10) % 2, sfreq=100)
    assert np.isfinite(
        fit_model(load_config(settings={**QUICK, "training.batch_size": 64}), trials).predict_proba(trials)
    ).all()


def test_volts_and_microvolts_agree_and_mixing_them_is_refused(easy):
    micro = changed(easy, lambda x: x * 1e6)
    in_volts = fit_model(TANGENT, easy[:60])
    np.testing.assert_allclose(
        fit_model(TANGENT, micro[:60]).predict_proba(micro[60:]), in_volts.predict_proba(easy[60:]), atol=1e-4
    )
    with pytest.raises(EegdlError, match="scale"):
        in_volts.predict_proba(micro)


def test_channels_are_matched_by_name_and_the_rate_converted(model, easy):
    test, expected = easy[60:], model.predict_proba(easy[60:])
    other = replace(
        test, data=test.data[:, ::-1], channels=tuple(f"EEG {name.upper()}-Ref" for name in test.channels[::-1])
    )
    np.testing.assert_allclose(model.predict_proba(other), expected, atol=1e-6)
    np.testing.assert_allclose(model.predict_proba(test.resample(500)), expected, atol=0.02)
    with pytest.raises(EegdlError, match="Missing channel Pz"):
        model.predict_proba(test.pick(test.channels[:-1]))


def test_a_model_that_fills_nothing_gives_no_confident_guess_on_a_dead_electrode_or_nan(model, easy):
    model = replace(model, info=replace(model.info, electrodes=None))
    with pytest.warns(EegdlWarning, match="FCz is flat"):
        assert (model.predict_proba(changed(easy[60:], _flat)) == 0.5).all()
    with pytest.raises(EegdlError, match="NaN"):
        model.predict_proba(changed(easy[60:], lambda x: x * np.nan))


def test_an_electrode_that_came_and_went_in_training_does_not_silence_the_model(easy):
    trials = changed(easy, lambda x: x * ((np.arange(80)[:, None] % 4 > 0) | (np.arange(11) != 1))[..., None])
    assert accuracy(fit_model(TANGENT, trials[:60]), trials[60:]) >= 0.9


def test_notch_and_rejection(easy):
    hum = changed(
        easy, lambda x: x + 3e-3 * np.sin(2 * np.pi * 50 * np.arange(375) / 125 + np.arange(80)[:, None, None])
    )
    notched = load_config("tangent-space", settings={"notch": 50})
    clean = fit_model(notched, easy[:60]).predict_proba(easy[60:])
    np.testing.assert_allclose(fit_model(notched, hum[:60]).predict_proba(hum[60:]), clean, atol=1e-3)
    spiked = changed(easy[:61], lambda x: x * np.r_[np.ones(60), 100][:, None, None])
    with pytest.warns(EegdlWarning, match="1 of 61"):
        model = fit_model(load_config("tangent-space", settings={"reject_uv": 500}), spiked)
    np.testing.assert_allclose(
        model.predict_proba(easy[60:]), fit_model(TANGENT, easy[:60]).predict_proba(easy[60:]), atol=1e-6
    )


def others():
    return concatenate([with_origin(simulate(60, depth=0.7, seed=seed), subject=str(seed)) for seed in (5, 6)])


def test_a_pool_or_a_saved_model_helps_four_trials():
    own, pool = simulate(112, runs=28, depth=0.4, seed=2), others()
    config = load_config(settings={"training.steps": 6, "training.pretrain_steps": 16, "voters.prior": None})
    start = fit_model(config, pool)
    before = start.predict_proba(own[:12])

    def mean_accuracy(**help):
        return np.mean([accuracy(fit_model(config, own[k : k + 4], **help), own[12:], "none") for k in (0, 4, 8)])

    alone, pooled, tuned = mean_accuracy(), mean_accuracy(pool=pool), mean_accuracy(init=start)
    assert min(pooled, tuned) > alone + 0.03
    np.testing.assert_array_equal(start.predict_proba(own[:12]), before)


def test_the_pooled_network_joins_only_when_pretrained_and_is_saved_with_the_model(easy, model, tmp_path):
    config = load_config(settings={"training.steps": 2, "training.pretrain_steps": 2})
    pooled = fit_model(config, easy[:20], pool=others())
    save_model(pooled, tmp_path / "model.eegdl")
    loaded = load_model(tmp_path / "model.eegdl")
    assert [len(m.config.networks) for m in (model, pooled, loaded)] == [2, 3, 3]
    np.testing.assert_array_equal(loaded.predict_proba(easy[60:]), pooled.predict_proba(easy[60:]))
    assert fit_model(config, easy[20:40], init=loaded).config.voters == config.voters


def test_a_pool_mapped_from_disk_gives_the_same_model(easy, monkeypatch):
    config = load_config(settings={**QUICK, "training.pretrain_steps": 4})
    expected = fit_model(config, easy[:20], pool=others()).predict_proba(easy[60:])
    monkeypatch.setattr(large_arrays, "MEMORY_BYTES", 1000)
    assert large_arrays.is_on_disk(others().data)
    np.testing.assert_array_equal(fit_model(config, easy[:20], pool=others()).predict_proba(easy[60:]), expected)


def test_quality_without_rest_says_so(easy):
    with pytest.warns(EegdlWarning, match="no samples before the cue"):
        fit_model(load_config("csp-lda", settings={"csp.quality": 0.1}), easy, pool=replace(others(), baseline=None))


def test_the_best_electrodes_are_found_and_are_all_that_the_model_needs(easy):
    model = fit_model(load_config("tangent-space", settings={"select.channels": 4}), easy[:60])
    assert len(model.info.signal.channels) == 4 and {"C3", "C4"} & set(model.info.signal.channels)
    assert accuracy(model, easy[60:].pick(model.info.signal.channels)) >= 0.85


def test_selection_on_shuffled_labels_scores_at_chance():
    trials = shuffled(simulate(300, depth=0.7))
    assert (
        0.4
        < accuracy(fit_model(load_config("tangent-space", settings={"select.channels": 3}), trials[:60]), trials[60:])
        < 0.6
    )


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("formula-net", {"formula.window": 40}, "cannot be interpolated"),
        ("deep-pooling", {"formula.pools": [7, 7, 7, 7]}, "deeper than the trial"),
        ("selection-1", {"needs": ["C1"]}, "needs C1"),
        ("fbcsp", {"filterbank.bands": [[8, 70]]}, "Nyquist"),
        ("an-svm", {"classical.classifier.kernal": "rbf"}, "Did you mean 'kernel'"),
        ("csp-lda", {"select.channels": 20}, "only 11"),
    ],
)
def test_what_cannot_work_is_refused_before_training(easy, name, settings, message):
    with pytest.raises(EegdlError, match=message):
        fit_model(load_config(name, settings=settings), easy)
