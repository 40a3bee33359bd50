"""The field's protocols: named sessions, chosen points of a curve, another data set, seeds and variants."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegdl
from eegdl import EegdlError, EegdlWarning, simulate
from eegdl.data.splits import make_splits
from eegdl.data.trials import concatenate
from eegdl.metrics.scores import interval_of_the_mean
from eegdl.metrics.under_chance import is_far_under_chance
from eegdl.tasks.cued import task
from tests.builders import FAST, metrics, read_csv, shuffled, with_origin, with_pauses, write_raw, write_recording

NETWORK = eegdl.Decoder("log-power", settings={"training.steps": 6})


def swapped(trials):
    return replace(trials, labels=np.where(trials.labels == "left", "right", "left"))


@pytest.fixture(scope="module")
def study():
    """Two people with three sessions of 16 trials."""
    sessions = np.repeat(["01", "02", "03"], 16)
    return concatenate(
        [with_origin(simulate(48, depth=0.7, seed=s), subject=f"p{s}", session=sessions) for s in (1, 2)]
    )


def test_named_sessions_give_one_model_for_each_person(study):
    splits = make_splits(study, "sessions", test_sessions=["1", "3"])
    assert [split.name for split in splits] == ["subject p1, session 01, 03", "subject p2, session 01, 03"]
    for split, subject in zip(splits, ("p1", "p2"), strict=True):
        assert set(study.origin.session[split.train]) == {"02"} and len(split.test) == 32
        assert set(study.origin.subject[np.r_[split.train, split.test]]) == {subject}


def test_a_person_without_a_named_session_is_named(study):
    with pytest.warns(EegdlWarning, match="Subject p2 is left out"):
        assert list(eegdl.evaluate(study[:80], "csp-lda", test_sessions=[3]).per_subject) == ["p1"]
    with pytest.warns(EegdlWarning, match="Subject p2 has only some"):
        eegdl.evaluate(study[:80], "csp-lda", test_sessions="2,3")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"test_sessions": [4]}, "no session 4. The sessions are 01, 02, 03"),
        ({"test_sessions": [1, 2, 3]}, "no session to train on"),
        ({"test_sessions": [3], "protocol": "runs"}, "--test-sessions is for --protocol sessions"),
        ({"test_sessions": [3], "folds": 1}, "Give only one"),
        ({"test_sessions": [3], "shots": [5]}, "--shots is for --protocol calibration"),
        ({"shots": [5, 500]}, "--shots 500 is too many"),
        ({"shots": [-1]}, "shots"),
        ({"folds": 0}, "folds"),
        ({"folds": 1}, "at least 2"),
        ({"repeats": 0}, "repeats"),
        ({"seeds": 0}, "seeds"),
        ({"test": simulate(8, seed=9), "protocol": "runs"}, "takes no --test"),
        ({"vary": {"align.mode": ["none"]}}, "two values or more"),
        ({"vary": {"align.mode": ["none", "none"]}}, "twice"),
        ({"vary": {"data.classes": [["a"], ["b"]]}}, "same trials"),
        ({"vary": {"seed": [0, 5]}}, "--seeds"),
        ({"test": simulate(8, seed=9)[simulate(8, seed=9).labels == "left"]}, "only left, and a score needs two"),
        ({"vary": {"csp.filter": [1, 2]}}, "Did you mean"),
    ],
)
def test_what_does_not_go_together_is_refused_before_anything_is_written(study, arguments, message):
    with pytest.raises(EegdlError, match=message):
        eegdl.evaluate(study, "csp-lda", out="run", **arguments)
    assert not Path("run").exists()


def test_one_fold_of_sessions_is_the_last(study):
    assert eegdl.evaluate(study[:48], "csp-lda", protocol="sessions", folds=1).folds.fold.tolist() == ["session 03"]


def test_shots_choose_the_points(study, quietly):
    usual = eegdl.evaluate(study, "csp-lda", protocol="calibration")
    chosen = eegdl.evaluate(study, "csp-lda", shots=[7, 0, 5])
    assert [point["per_class"] for point in chosen.calibration] == [0, 5, 7]
    assert chosen.calibration[:2] == usual.calibration[:2] and chosen.accuracy == usual.accuracy


def log_power(x):
    return np.log(x.var(-1))


@pytest.mark.parametrize(
    "model",
    [
        "tangent-space",
        "csp-lda",
        eegdl.Decoder(settings={"training.steps": 4, "training.pretrain_steps": 20}),
        make_pipeline(FunctionTransformer(log_power), LogisticRegression()),
    ],
    ids=["ridge", "classical", "default", "pipeline"],
)
def test_with_a_pool_the_point_at_0_is_its_model_and_knows_no_label_of_the_person(easy, model, quietly):
    def at_0(trials, pool):
        return eegdl.evaluate(trials, model, shots=[0], pool=with_origin(pool, subject="other")).calibration[0]

    pool = simulate(60, depth=0.7, seed=5)
    point = at_0(easy, pool)
    assert point["accuracy"] > 0.7 and point["model"] != "prior"
    assert at_0(concatenate([swapped(easy[:60]), easy[60:]]), pool) == point
    assert at_0(easy, swapped(pool))["accuracy"] < 0.3


def test_the_point_at_0_takes_a_pool_from_another_headset(easy, quietly):
    pool = with_origin(simulate(60, depth=0.7, seed=5), subject="other").pick(easy.channels[1:])
    assert eegdl.evaluate(easy, "tangent-space", shots=[0], pool=pool).calibration[0]["accuracy"] > 0.7


def test_another_data_set_is_tested_on_what_both_have(easy):
    training = concatenate([easy, replace(simulate(10, seed=7), labels=np.full(10, "feet"), classes=())])
    other = simulate(30, depth=0.7, seed=4).pick(["C4", "Cz", "C3"]).crop(0.5, 2.5).resample(100)
    other = replace(other, channels=("EEG C4", "cz", "C3"))
    with pytest.warns(EegdlWarning) as caught:
        compared = eegdl.evaluate(training, ["tangent-space", "csp-lda"], test=other, seeds=2)
        trained = eegdl.train(training, "tangent-space", test=other)
    assert "3 channel(s) that both have: C3, Cz, C4" in " ".join(str(warning.message) for warning in caught)
    assert "80 trials (left 40, right 40), 3 channels, 125 Hz, 0.5 to 2.5 s" in compared.data
    assert compared.n_trials == 30 and compared.accuracy == trained.accuracy > 0.7
    with pytest.raises(EegdlError, match="share no channel"):
        eegdl.evaluate(easy, "csp-lda", test=replace(other, channels=("a", "b", "c")))


def test_train_asks_before_it_gives_up_one_electrode(cli, easy):
    write_recording(Path("lab_raw.fif"), easy[:60])
    write_recording(Path("home_raw.fif"), easy[60:].pick(easy.channels[1:]))
    words = ["lab_raw.fif", "--test", "home_raw.fif", *FAST]
    refusal = cli("train", *words, code=2).err
    assert "--fill-missing" in refusal and "evaluate --test" in refusal
    assert "10 channels" in cli("evaluate", *words, "--out", "run").out
    cli("train", "--config", "run/config.yaml", "--out", "again")
    assert metrics("again")["accuracy"] == metrics("run")["accuracy"]


def test_each_seed_is_the_run_with_that_seed_and_narrows_no_interval(study):
    result = eegdl.evaluate(study, NETWORK, folds=2, seeds=2)
    second = eegdl.Decoder("log-power", settings={"training.steps": 6, "seed": 1})
    alone = [eegdl.evaluate(study, model, folds=2) for model in (NETWORK, second)]
    assert [own["per_subject"] for own in result.per_seed] == [own.per_subject for own in alone]
    assert alone[0].per_subject != alone[1].per_subject
    assert result.accuracy == pytest.approx(np.mean([own.accuracy for own in alone]))
    assert result.scores.n_independent == result.n_trials == 96 and result.folds.seed.tolist() == [0] * 4 + [1] * 4


def test_seeds_and_variants_resume_and_can_grow(cli, runs, monkeypatch):
    words = [
        "evaluate",
        runs[0].parent,
        "--model",
        "csp-lda",
        "--folds",
        2,
        "--vary",
        "csp.filters=1,2",
        "--out",
        "run",
    ]
    cli(*words, "--seed", 5, "--seeds", 2, "--keep-models")
    assert list(metrics("run")["models"]) == ["csp-lda csp.filters=1", "csp-lda csp.filters=2"]
    assert eegdl.load("run/models/csp-lda-csp-filters-2/seed-6/fold-2.eegdl").config().csp.filters == 2
    before = read_csv("run/predictions.csv")
    Path("run/folds/seed-6/model1-fold0.npy").unlink()
    fit, fitted = task.fit_models, []
    monkeypatch.setattr(task, "fit_models", lambda fits: fitted.extend(fits) or fit(fits))
    assert "7 of 12 folds are done" in cli("evaluate", "--resume", "--out", "run", "--seeds", 3).err
    assert [each.spec.config.seed for each in fitted] == [6, 7, 7, 7, 7]
    after = read_csv("run/predictions.csv")
    assert after[:160] == before and [row["seed"] for row in after] == ["5"] * 80 + ["6"] * 80 + ["7"] * 80
    assert eegdl.table("run").train_seconds.gt(0).all()
    cli("train", "--config", "run/models/csp-lda-csp-filters-1/config.yaml", "--out", "best")
    assert eegdl.load("best").config().csp.filters == 1
    assert "overrules" in cli("evaluate", "--config", "run/config.yaml", "--set", "csp.filters=3", code=2).err
    cli("train", "--config", "best/config.yaml", "--set", "csp.filters=3", "--out", "changed")
    assert metrics("changed")["model"] == "csp-lda"


def test_workers_share_the_seeds_of_a_single_fold(study, monkeypatch):
    from eegdl.experiment import workers

    counts = []
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    monkeypatch.setattr(
        workers, "_in_processes", lambda jobs, count: (counts.append(count) or workers._run_in_worker(j) for j in jobs)
    )
    eegdl.evaluate(study[:48], "csp-lda", test_sessions=[3], seeds=3, jobs=2)
    assert counts == [2, 2, 2]


def test_a_variant_scores_as_its_setting_alone(study):
    vary = {"align.mode": ["none", "online"], "data.window": [(0, 2), (1, 3)]}
    result = eegdl.evaluate(study, "csp-lda", test_sessions=[3], vary=vary)
    alone = eegdl.Decoder("csp-lda", settings={"align.mode": "none", "data.window": (1, 3)})
    variant = result.models["csp-lda align.mode=none data.window=[1,3]"]
    assert variant.scores == eegdl.evaluate(study, alone, test_sessions=[3]).scores and len(result.comparisons) == 6


def test_a_model_without_the_varied_voter_runs_once(study):
    with pytest.warns(EegdlWarning, match="csp-lda has no such voter"):
        result = eegdl.evaluate(
            study, ["tangent-space", "csp-lda"], test_sessions=[3], vary={"voters.covariance.gamma": [0.1, 0.5]}
        )
    assert len(result.models) == 3 and "csp-lda" in result.models


def test_self_paced_models_take_named_sessions_and_seeds(cli):
    for session in (1, 2, 3):
        write_raw(Path(f"data/day{session}_raw.fif"), with_pauses(session, cues=6))
    out = cli("evaluate", "data", "--self-paced", "--test-sessions", 2, "--seeds", 2, "--out", "run").out
    assert "over 2 seeds" in out and metrics("run")["commands"]["n_cues"] == 6
    assert {Path(row["file"]).name for row in read_csv("run/commands.csv")} == {"day2_raw.fif"}
    assert eegdl.table("run").n_cues.tolist() == [6, 6]


@pytest.mark.parametrize("flags", ["--seed 1 --seed 2", "--align=none --align online", "--set seed=1 --set seed=2"])
def test_a_repeated_flag_says_so(cli, runs, flags):
    assert "nly the last counts" in cli("train", *runs[:2], "--model", "csp-lda", *flags.split()).err


@pytest.mark.parametrize("flags", ["--seed 1 2", "--protocol runs sessions", "--test-sessions 4 5"])
def test_a_flag_that_is_followed_by_two_values_says_so(cli, runs, flags):
    assert f"{flags.split()[0]} takes one value" in cli("evaluate", runs[0], *flags.split(), code=2).err


def test_a_score_far_under_chance_gets_a_hint(cli, easy, study):
    with pytest.warns(EegdlWarning, match="far under chance.*swapped.*electrodes"):
        eegdl.train(easy[:40], "csp-lda", test=swapped(easy[40:]))
    with pytest.warns(EegdlWarning, match="on subject p2, far under chance"):
        eegdl.evaluate(concatenate([study[:64], swapped(study[64:])])[np.r_[:64, 80:96]], "csp-lda", test_sessions=[3])
    assert not any("under chance" in text for text in eegdl.evaluate(shuffled(study), "csp-lda").warnings)
    eegdl.Decoder("csp-lda").fit(easy[:40]).save("model.eegdl")
    assert (
        "far under chance" in cli("predict", "model.eegdl", write_recording(Path("a_raw.fif"), swapped(easy[40:]))).err
    )


@given(st.integers(10, 400))
def test_guessing_seldom_gets_the_hint(n):
    hinted = [k for k in range(n // 2) if is_far_under_chance(k / n, 2 * k / n - 1, n)]
    assert hinted and stats.binom.pmf(hinted, n, 0.5).sum() < 0.005


@given(st.lists(st.integers(0, 100), min_size=2, max_size=12, unique=True))
def test_the_interval_over_people_is_students(percents):
    shares = np.array(percents) / 100
    expected = stats.ttest_1samp(shares, 0).confidence_interval()
    np.testing.assert_allclose(interval_of_the_mean(list(shares)), np.clip(expected, 0, 1), atol=1e-9)


def test_several_people_get_an_interval_over_people(study):
    result = eegdl.evaluate(study, "csp-lda", protocol="sessions")
    expected = interval_of_the_mean(result.subjects.accuracy.tolist())
    assert result.to_json()["interval_over_subjects"] == expected and "over 2 people" in result.headline()
    alone = eegdl.evaluate(study[:48], "csp-lda", protocol="sessions")
    assert alone.interval_over_subjects is None and "over" not in alone.headline()
