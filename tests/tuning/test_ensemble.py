"""What a study keeps, and what its default space can find."""

from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from eegdl import Decoder, simulate
from eegdl.config.catalog import load_config, with_settings
from eegdl.config.request import load_request
from eegdl.data.opening.dataset import Dataset
from eegdl.data.trials import concatenate
from eegdl.decoder.fitting import fit_model
from eegdl.decoder.model_file import save_model
from eegdl.experiment.resolve import resolve
from eegdl.tuning.merging import can_merge, merge
from eegdl.tuning.selection import choose_mixture
from eegdl.tuning.study import objective_of
from tests.builders import metrics, probabilities, with_origin, write_raw


def guesses(n, skills, seed=0):
    """Independent predictions of two classes; the first are the untuned config's."""
    rng, targets = np.random.default_rng(seed), np.arange(n) % 2
    odds = [1 / (1 + np.exp(-skill * (skill * (targets - 0.5) + rng.normal(size=n)))) for skill in skills]
    return {k or None: np.c_[1 - p, p] for k, p in enumerate(odds)}, np.eye(2)[targets], np.arange(n), lambda keys: True


def test_the_fewer_the_trials_the_more_the_untuned_config_weighs():
    few, many = (
        np.mean([choose_mixture(*guesses(n, [1, 1.3, 0.5], s)).weights.get(None, 0) for s in range(8)])
        for n in (30, 1000)
    )
    assert few > 0.7 > 0.5 > many
    assert choose_mixture(*guesses(300, [0.1, 3, 0.5])).weights == {1: 1}
    assert choose_mixture(*guesses(300, [2, 0.3, 0.5])).weights == {None: 1}


@pytest.mark.parametrize("copies", [1, 5])
def test_the_tuned_weight_follows_its_formula_and_copies_in_a_block_add_no_certainty(copies):
    one_hot = np.eye(2)[np.arange(40) % 2]
    untuned = np.full((40, 2), 0.5)
    tuned = untuned.copy()
    tuned[:6] = one_hot[:6]
    gains = np.repeat([0.5, 0], [6, 34])  # in Brier score
    standard_error = gains.std() / np.sqrt(40)
    share = 1 - (1.5 * standard_error / gains.mean()) ** 2

    blocks = np.repeat(np.arange(40), copies)
    choice = choose_mixture({None: untuned[blocks], 1: tuned[blocks]}, one_hot[blocks], blocks, lambda keys: True)
    assert (choice.gain, choice.standard_error) == pytest.approx((gains.mean(), standard_error))
    assert choice.weights == pytest.approx({1: share, None: 1 - share})


@given(st.integers(0, 100), st.lists(st.floats(0.1, 2), min_size=1, max_size=8), st.booleans())
def test_a_few_configs_are_kept_and_only_those_that_can_join(seed, skills, single):
    *arguments, _ = guesses(80, skills, seed)
    weights = choose_mixture(*arguments, lambda keys: not {1, 2} <= set(keys), single).weights
    assert (
        sum(weights.values()) == pytest.approx(1)
        and len(weights) <= (1 if single else 4)
        and not {1, 2} <= set(weights)
    )


def test_a_merged_model_votes_as_its_configs_do_and_saves_and_exports(easy):
    base = load_config("csp-lda", settings={"voters.c": {"kind": "covariance"}, "align.mode": "none"})
    changes = {"data.window": [1, 3], "filterbank.bands": [[9, 14]], "csp.filters": 2, "voters.c.weight": 3}
    other = with_settings(base, changes | {"voters.c.sees": {"channels": ["C3", "Cz", "C4"]}})
    merged = merge([(base, 0.7), (other, 0.3)], easy.window, 30, False)
    assert list(merged.voters) == ["classical", "c", "classical-2", "c-2"] and merged.voters["classical-2"].csp == {
        "filters": 2
    }
    *parts, whole = (fit_model(config, easy[:30].view(None, config.data.window)) for config in (base, other, merged))
    expected = 0.7 * parts[0].predict_proba(easy[30:]) + 0.3 * parts[1].predict_proba(easy[30:])
    assert np.abs(whole.predict_proba(easy[30:]) - expected).mean() < 0.02
    save_model(whole, Path("merged.eegdl"))
    assert eegdl.export("merged.eegdl", "merged.onnx").difference < 1e-4
    assert not can_merge([base, with_settings(base, {"reference": "average"})], False)


def test_networks_merge_with_their_own_training(easy):
    base = load_config(settings={"training.steps": 3})
    other = with_settings(base, {"training.lr": 0.02, "data.window": [0, 2], "voters.power.weight": 0})
    members = fit_model(merge([(base, 0.5), (other, 0.5)], easy.window, 20, False), easy[:20]).ensemble.members
    assert members["network-2"].settings.training == {"lr": 0.02} and "power-2" not in members
    assert members["network-2"].spec.n_samples == 125 < members["network"].spec.n_samples


def person(hertz, span, cues=60):
    """A rhythm at C3 and C4 that the opposite hand quiets for that `span` after the cue."""
    rng, times = np.random.default_rng(0), np.arange(125 * (8 * cues + 2)) / 125
    onsets, labels = 2 + 8.0 * np.arange(cues), rng.permutation(np.resize(["left", "right"], cues))
    signal = rng.normal(0, 1e-5, (3, len(times)))
    for row, hand in ((0, "right"), (2, "left")):
        quiet = sum((times > at + span[0]) & (times < at + span[1]) for at in onsets[labels == hand])
        rhythm = mne.filter.filter_data(
            rng.normal(0, 3e-5, len(times)), 125, *hertz, l_trans_bandwidth=1, h_trans_bandwidth=1, verbose="error"
        )
        signal[row] += (1 - 0.8 * quiet) * rhythm
    raw = mne.io.RawArray(signal, mne.create_info(["C3", "Cz", "C4"], 125, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, 0, labels))


@pytest.mark.parametrize(("hertz", "span"), [((9, 13), (3.5, 5.5)), ((33, 38), (0.5, 3.5))])
def test_a_late_or_a_fast_response_is_found_without_a_space(cli, hertz, span):
    write_raw(Path("p_raw.fif"), person(hertz, span, 120))
    cli("tune", "p_raw.fif", "--set", "training.steps=5", "--trials", 4, "--out", "run")
    assert metrics("run")["accuracy"] >= 0.85 > 0.7 >= metrics("run")["untuned"]["accuracy"]
    assert "Selected configs" in Path("run/report.html").read_text()
    cli("train", "--config", "run/best.yaml", "--out", "again")
    np.testing.assert_array_equal(*(probabilities(f"{run}/predictions.csv") for run in ("again", "run")))


def test_without_a_gain_the_untuned_model_is_kept(cli, runs):
    Path("space.yaml").write_text("filterbank.bands: [[[40, 55]], [[45, 55]]]")
    out = cli(
        "tune", *runs, "--model", "tangent-space", "--space", "space.yaml", "--trials", 3, "--single", "--out", "run"
    ).out
    assert "Kept      the untuned model" in out and load_config(file=Path("run/best.yaml")).filterbank.bands == [
        (8, 30)
    ]


def test_subjects_are_scored_on_their_own_folds_and_pruned_in_turn(tmp_path):
    people = concatenate([with_origin(simulate(24, depth=0.7, seed=k), subject=f"s{k}") for k in range(4)])
    objective = objective_of(resolve("tune", [load_request("tangent-space")], Dataset(people, simulate(8, seed=9))))
    subjects = objective.task.trials.origin.subject
    assert [{*subjects[fold.train], *subjects[fold.test]} for folds in objective.fold_groups for fold in folds] == [
        {f"s{k // 3}"} for k in range(12)
    ]
    space = {
        "filterbank.bands": [[[8, 30]], [[8, 14]], [[9, 20]], [[40, 55]], [[35, 50]]],
        "covariance.gamma": [0.1, 0.2],
    }
    tuning = eegdl.tune(people, Decoder("tangent-space"), trials=9, space=space, sampler="bga").tuning
    assert "pruned" in [row["state"] for row in tuning["history"]] and tuning["own_models"]["tuned"] > 0.7


def test_a_users_network_gets_a_space_that_stays_above_the_slow_waves(easy):
    request = load_request(f"{Path(__file__).parents[2]}/examples/power_net.py:PowerNet")
    space = objective_of(resolve("tune", [request], Dataset(easy))).space
    assert {"training.lr", "training.weight_decay", "training.augment", "data.window"} <= set(space.distributions)
    bands = [
        space.apply({"filterbank.bands": choice}).filterbank.bands
        for choice in space.distributions["filterbank.bands"].choices
    ]
    assert min(bank[0][0] for bank in bands) >= 7 and max(bank[0][1] for bank in bands) == 40
