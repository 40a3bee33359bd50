"""The command rule and its scores, on probabilities that are made up."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegdl.online.commands import Calibration, CommandRule
from eegdl.tasks.self_paced.events import score_events
from eegdl.tasks.self_paced.fitting import with_thresholds
from eegdl.tasks.self_paced.stretches import Cue
from eegdl.tasks.self_paced.traces import Trace

CLASSES = ("idle", "left", "right")
PLAIN = Calibration(0.25, 0.6, 20, 2, 1, np.zeros(0), np.zeros(0))


def trace(minutes, cues=(), seed=0, strength=0.0):
    times = 2 + 0.25 * np.arange(240 * minutes)
    white = np.random.default_rng(seed).normal(size=(len(times) + 7, 3))
    logits = np.stack([np.convolve(row, np.ones(8) / 8, "valid") for row in white.T], 1)  # as windows overlap
    for cue in cues if strength else ():
        logits[(times > cue.onset + 1) & (times < cue.end), CLASSES.index(cue.name)] += strength
    odds = np.exp(logits)
    return Trace("made", times, odds / odds.sum(1, keepdims=True), np.ones(len(times), bool), list(cues), CLASSES)


def cues_for(minutes):
    return [Cue(onset, onset + 4, CLASSES[1 + k % 2]) for k, onset in enumerate(range(10, 60 * minutes - 10, 11))]


def test_events_are_counted_as_defined():
    made = trace(
        1, [Cue(10, 14, "left"), Cue(20, 24, "right"), Cue(30, 34, "left"), Cue(40, 44, "?"), Cue(50, 54, "left")]
    )
    commands = np.zeros((1, len(made.times)), int)
    for time, index in {10.25: 1, 12: 1, 14: 2, 21: 1, 23: 2, 35.25: 1, 42: 2, 55: 1}.items():
        commands[0, made.times == time] = index
    scores = score_events([made], [commands], 1)
    assert [scores[key] for key in ("n_cues", "right", "wrong", "missed", "n_false")] == [4, 0.5, 0.25, 0.25, 2]
    assert scores["median_delay"] == 3.5 and scores["idle_minutes"] == pytest.approx((60 - 5 * 4.75) / 60)
    assert scores["false_per_minute"] == pytest.approx(2 / scores["idle_minutes"])


def test_perfect_commands_carry_the_entropy_of_the_intents():
    made = trace(1, [Cue(onset, onset + 4.25, CLASSES[1 + k % 2]) for k, onset in enumerate(range(5, 45, 7))])
    commands = np.zeros((1, len(made.times)), int)
    for cue in made.cues:
        commands[0, made.times == cue.onset + 2] = CLASSES.index(cue.name)
    scores = score_events([made], [commands], 1)  # turns of 5 s: half idle, a quarter each command
    assert scores["bits_per_minute"] == pytest.approx(12 * 1.5) and scores["right"] == 1


@pytest.mark.parametrize("budget", [1, 3])
def test_the_budget_holds_on_new_time_even_without_any_cue(budget):
    calibration = with_thresholds(PLAIN, [trace(40, cues_for(40), strength=1.5)])
    rest, threshold = trace(60, seed=1), np.array([calibration.threshold(budget)])
    assert (
        0.5 * budget
        < np.count_nonzero(rest.commands(rest.evidence(calibration), calibration, threshold)) / 60
        < 1.7 * budget
    )


@pytest.mark.parametrize(("strength", "words"), [(0, "no better than chance"), (2, "Good enough")])
def test_the_verdict(strength, words):
    calibration = with_thresholds(PLAIN, [trace(6, cues_for(6), strength=strength)])
    test = trace(6, cues_for(6), 1, strength)
    scores = score_events(
        [test], [test.commands(test.evidence(calibration), calibration, np.array([calibration.threshold()]))], 1
    )
    assert words in scores["verdict"] and scores["usable"] == bool(strength) and scores["chance"]["right"] < 0.35


@pytest.mark.parametrize(
    ("n_right", "n_wrong", "n_false", "words"),
    [
        (10, 4, 2, "Good enough"),
        (9, 0, 0, "fewer than half of the cues"),
        (10, 5, 0, "a third or more"),
        (10, 4, 5, "over twice the budget"),
    ],
)
def test_each_fault_alone_rules_out_control(n_right, n_wrong, n_false, words):
    onsets = 10 + np.cumsum(np.random.default_rng(0).integers(8, 14, 20))  # uneven, so no shift meets them all
    made = trace(4, [Cue(onset, onset + 4, "left") for onset in onsets.tolist()])
    commands = np.zeros((1, len(made.times)), int)
    commands[0, np.isin(made.times, onsets[:n_right] + 2)] = CLASSES.index("left")
    commands[0, np.isin(made.times, onsets[n_right : n_right + n_wrong] + 2)] = CLASSES.index("right")
    commands[0, np.isin(made.times, onsets[:n_false] - 1)] = CLASSES.index("right")
    scores = score_events([made], [commands], budget=1)  # with 2.4 idle minutes
    assert words in scores["verdict"]
    assert scores["usable"] == (words == "Good enough")


def answered(n_right_of_command):
    """Return a trace with 20 cues for each command, and commands that answer the first so many of them."""
    onsets = 10 + np.cumsum(np.random.default_rng(0).integers(8, 14, 40))
    made = trace(8, [Cue(onset, onset + 4, CLASSES[1 + k % 2]) for k, onset in enumerate(onsets.tolist())])
    commands = np.zeros((1, len(made.times)), int)
    for index, n_right in enumerate(n_right_of_command):
        commands[0, np.isin(made.times, onsets[index::2][:n_right] + 2)] = 1 + index
    return made, commands


@pytest.mark.parametrize(
    ("n_right", "is_usable", "words"),
    [
        (0, False, "hardly ever gives the command right (0 of 20 cues)"),
        (4, False, "hardly ever gives the command right (4 of 20 cues)"),
        (9, True, "gives the command right (9 of 20 cues) less than half the time"),
    ],
)
def test_a_command_that_seldom_fires_is_named_in_the_verdict(n_right, is_usable, words):
    made, commands = answered([20, n_right])
    scores = score_events([made], [commands], 1)
    assert scores["usable"] == is_usable and words in scores["verdict"] and "left" not in scores["verdict"]
    assert [own["right"] for own in scores["per_command"].values()] == [1, n_right / 20]


def test_a_command_without_a_cue_is_named_as_untested():
    made, commands = answered([20, 0])
    only_left = replace(made, cues=made.cues[::2])
    assert "right had no cue in the test" in score_events([only_left], [commands], 1)["verdict"]


@given(st.integers(0, 1000))
def test_the_commands_own_scores_add_up_to_the_whole(seed):
    made = trace(2, cues_for(2))
    commands = np.random.default_rng(seed).choice(3, (1, len(made.times)), p=[0.9, 0.07, 0.03])
    scores = score_events([made], [commands], 1)
    own_scores = scores["per_command"].values()
    for key in ("n_cues", "n_false", "false_per_minute"):
        assert sum(own[key] for own in own_scores) == pytest.approx(scores[key])
    for key in ("right", "wrong", "missed"):
        assert sum(own[key] * own["n_cues"] for own in own_scores) == pytest.approx(scores[key] * scores["n_cues"])


@given(st.integers(0, 1000), st.floats(0.05, 8), st.lists(st.integers(0, 230), max_size=5))
def test_the_live_rule_is_the_scored_one_and_waits_after_commands_and_faults(seed, budget, faults):
    calibration, made = with_thresholds(PLAIN, [trace(1, cues_for(1), strength=1)]), trace(1, cues_for(1), seed, 1)
    made.probabilities[faults] = np.nan
    rule = CommandRule(calibration, CLASSES, budget)
    live = [
        rule.update(time, None if np.isnan(row[0]) else row)
        for time, row in zip(made.times, made.probabilities, strict=True)
    ]
    scored = made.commands(made.evidence(calibration), calibration, np.array([rule.threshold]))[0]
    assert [CLASSES.index(event.command) if event else 0 for event in live] == scored.tolist()
    assert (np.diff(made.times[scored > 0]) >= 2).all() and not scored[[k + d for k in faults for d in (0, 1)]].any()
    assert calibration.threshold(budget / 2) >= rule.threshold
