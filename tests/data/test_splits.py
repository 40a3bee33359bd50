from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegdl import EegdlError, Trials
from eegdl.data.pool import Pool
from eegdl.data.splits import holdout, inner_splits_by_subject, make_splits, refuse_shared
from tests.builders import with_origin


def grid(subjects=2, sessions=2, runs=2, blocks=6, windows=1):
    s, k, r, b, _ = np.indices((subjects, sessions, runs, blocks, windows)).reshape(5, -1)
    data = np.random.default_rng(0).standard_normal((len(s), 1, 4))
    file = [f"{a}-{c}-{d}" for a, c, d in zip(s, k, r, strict=True)]
    return Trials.from_array(
        data,
        b % 2,
        sfreq=100,
        subject=s.astype(str),
        session=(k + 9).astype(str),
        run=r.astype(str),
        file=file,
        block=b,
    )


@given(
    st.sampled_from(["kfold", "runs", "subjects"]),
    st.integers(2, 4),
    st.integers(1, 3),
    st.integers(4, 9),
    st.integers(1, 3),
)
def test_each_trial_is_tested_once_and_no_block_straddles(protocol, subjects, sessions, blocks, windows):
    trials = grid(subjects, sessions, 2, blocks, windows)
    splits, block, subject = make_splits(trials, protocol), trials.origin.groups("file", "block"), trials.origin.subject
    assert sorted(np.concatenate([split.test for split in splits])) == list(range(len(trials)))
    for split in splits:
        assert not set(block[split.train]) & set(block[split.test])
        assert bool(set(subject[split.train]) & set(subject[split.test])) == (protocol != "subjects")


def test_folds_are_stratified_and_repeats_differ():
    trials = grid(1, 1, 1, 20)
    splits = make_splits(trials, "kfold", 5, repeats=2)
    assert all(trials.targets[split.test].tolist().count(0) == 2 for split in splits)
    assert {tuple(s.test) for s in splits[:5]} != {tuple(s.test) for s in splits[5:]}


def test_sessions_are_tested_only_after_earlier_ones_in_natural_order():
    trials = grid(1, 3)
    sides = [
        (set(trials.origin.session[s.train]), set(trials.origin.session[s.test]))
        for s in make_splits(trials, "sessions")
    ]
    assert sides == [({"9"}, {"10"}), ({"9", "10"}, {"11"})]


def test_runs_of_different_classes_are_held_out_together():
    trials = grid(1, 1, 6)
    trials = replace(trials, labels=(trials.targets + 2 * (trials.origin.run.astype(int) % 2)).astype(str), classes=())
    assert [split.name for split in make_splits(trials, "runs")] == ["run 9/0+9/1", "run 9/2+9/3", "run 9/4+9/5"]
    assert set(trials.labels[holdout(trials, 0)[0].test]) == set("0123")


@pytest.mark.parametrize(
    ("shape", "protocol"),
    [((2, 2, 2), "subjects"), ((1, 2, 2), "sessions"), ((1, 1, 2), "runs"), ((1, 1, 1), "trials")],
)
def test_holdout_takes_the_largest_unit(shape, protocol):
    assert holdout(grid(*shape), 0)[1] == f"holdout-{protocol}"


def test_a_trial_on_both_sides_is_refused():
    trials = grid()
    with pytest.raises(EegdlError, match="also training trials"):
        refuse_shared(trials[:10], trials[9:])
    with pytest.raises(EegdlError, match="twice"):
        make_splits(trials[[0, *range(len(trials))]], "kfold")


def test_the_pool_loses_the_tested_subject():
    trials = grid(3)
    assert set(Pool.of(trials, [trials[:12]]).for_fit(trials[:6], trials[6:12]).origin.subject) == {"1", "2"}


@pytest.mark.parametrize("protocol", ["runs", "sessions", "subjects"])
def test_a_protocol_without_its_units_is_explained(protocol):
    with pytest.raises(EegdlError, match="at least two"):
        make_splits(grid(1, 1, 1), protocol)


def test_a_block_that_reaches_across_runs_is_not_trained_on_where_it_is_tested():
    trials = with_origin(grid(1, 1, 1, blocks=9, windows=2), run=np.repeat(["a", "b"], 9))
    first, second = make_splits(trials, "runs")  # trials 8 and 9 are one block
    assert (first.test.tolist(), first.train.tolist()) == (list(range(9)), list(range(10, 18)))
    assert (second.test.tolist(), second.train.tolist()) == (list(range(9, 18)), list(range(8)))


def test_fewer_folds_test_the_last_sessions():
    splits = make_splits(grid(1, 4), "sessions", folds=2)
    assert [(split.name, len(split.train)) for split in splits] == [("session 11", 24), ("session 12", 36)]


def test_a_split_that_tests_a_class_that_it_never_trains_on_is_refused():
    trials = grid(2, 1, 1)
    trials = replace(trials, labels=np.array([*trials.labels[:-1], "2"]), classes=())
    with pytest.raises(EegdlError, match="Holding out subject 1 leaves no trial of class 2"):
        make_splits(trials, "subjects")


def test_each_subjects_inner_folds_hold_that_subjects_trials():
    trials = grid(2)
    for subject, splits in zip("01", inner_splits_by_subject(trials, 2, 0), strict=True):
        expected = np.flatnonzero(trials.origin.subject == subject).tolist()
        assert [sorted([*split.train, *split.test]) for split in splits] == [expected, expected]


@pytest.mark.parametrize("keep_namesakes", [False, True])
def test_the_pool_loses_the_tested_subjects_other_sessions_of_the_run(keep_namesakes):
    trials = grid(3)
    pool = Pool.of(trials, [trials[:24]], keep_namesakes)  # both sessions of subject 0
    assert set(pool.for_fit(trials[:6], trials[6:12]).origin.subject) == {"1", "2"}
