"""A mistyped row of an events table is named, whatever becomes of it."""

import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import eegdl
from eegdl import EegdlWarning
from eegdl.data.labels.typos import doubts_of_left_out
from tests.builders import read_csv, with_pauses, write_raw, write_table

LABELS = ["left", "right"] * 6


@pytest.fixture(autouse=True)
def onsets():
    """Write a recording without markers, and return the onsets of its cues."""
    raw = with_pauses(0)
    onsets = raw.annotations.onset.round(2).tolist()
    write_raw(Path("day_raw.fif"), raw.set_annotations(None))
    return onsets


def write_events(onsets, labels, column="label"):
    rows = [[str(onset), str(label)] for onset, label in zip(onsets, labels, strict=True)]
    write_table(Path("day_events.csv"), [["onset", column], *rows])


def read_and_listen(**options):
    with warnings.catch_warnings(record=True, action="always", category=EegdlWarning) as caught:
        trials = eegdl.read("day_raw.fif", **options)
    return trials, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("typo", ["lefft", "lfet", "lft", "left.", "le_ft", "1eft", "L"])
@pytest.mark.parametrize("column", ["label", "trial_type"])
@pytest.mark.parametrize("options", [{}, {"classes": "left,right"}, {"events": {"left": "a", "right": "b"}}])
def test_a_mistyped_label_is_named(onsets, typo, column, options):
    write_events(onsets, [typo, *LABELS[1:]], column)
    assert repr(typo) in read_and_listen(**options)[1]


def test_a_rare_label_that_is_left_out_is_named_even_if_it_resembles_no_class(onsets):
    write_events(onsets, ["L", *LABELS[1:]])
    trials, told = read_and_listen(classes="left,right")
    assert len(trials) == 11 and "'L' x1 are left out" in told


@pytest.mark.parametrize("typo", ["links", "T!", "12"])
def test_a_rare_marker_in_the_place_of_a_cue_is_named(onsets, typo):
    write_events(onsets, [*LABELS[:5], typo, *LABELS[6:]], "trial_type")
    assert f"{typo!r} x1 are left out" in read_and_listen()[1]


def test_a_rare_marker_beside_a_cue_is_no_typo(onsets):
    write_events([*onsets, onsets[5] + 1], [*LABELS, "blink"], "trial_type")
    assert read_and_listen()[1] == ""


@pytest.mark.parametrize("rows", [[0], [11], [5, 6], [0, 1], [1, 4, 10]])
@pytest.mark.parametrize("typo", ["rechts", "xx", "12"])
@pytest.mark.parametrize("options", [{}, {"classes": "left,right"}, {"events": {"left": "a", "right": "b"}}])
def test_a_stray_label_is_named_wherever_it_stands(onsets, rows, typo, options):
    write_events(onsets, [typo if row in rows else label for row, label in enumerate(LABELS)], "trial_type")
    assert f"{typo!r} x{len(rows)} are left out" in read_and_listen(**options)[1]


def test_six_stray_labels_in_forty_are_named():
    raw = with_pauses(0, cues=40)
    labels = raw.annotations.description.tolist()
    labels[3:24:4] = ["rechts"] * 6
    write_events(raw.annotations.onset, labels, "trial_type")
    raw.set_annotations(None).save("day_raw.fif", overwrite=True, verbose="error")
    assert "'rechts' x6 are left out" in read_and_listen()[1]


def test_a_recorders_own_first_and_last_markers_are_no_typos():
    raw = with_pauses(0, classes=["90", *["11", "22"] * 5, "99"])
    raw.save("day_raw.fif", overwrite=True, verbose="error")
    assert read_and_listen(classes="11,22")[1] == ""


@pytest.mark.parametrize("blank", ["", "n/a", "?"])
@pytest.mark.parametrize("column", ["label", "trial_type"])
@pytest.mark.parametrize("row", [0, 5, 11])
def test_a_row_without_a_label_is_named(onsets, blank, column, row):
    write_events(onsets, [*LABELS[:row], blank, *LABELS[row + 1 :]], column)
    assert f"no label, and so belong to no class: at {onsets[row]:g} s" in read_and_listen()[1]


@pytest.mark.parametrize("sign", ["#", "# ", "%"])
def test_a_row_that_became_a_comment_is_named(onsets, sign):
    write_events([*onsets[:5], f"{sign}{onsets[5]}", *onsets[6:]], LABELS, "trial_type")
    trials, told = read_and_listen()
    assert len(trials) == 11 and "line 7 of day_events.csv looks like a row" in told


def test_a_comment_in_words_is_no_row(onsets):
    write_events(["# 2 blocks follow", *onsets], ["both short", *LABELS])
    assert read_and_listen()[1] == ""


@pytest.mark.parametrize(("row", "factor"), [(0, 10), (6, 0.1), (11, 0.1)])
@pytest.mark.parametrize("order", [list(range(12)), [*range(0, 12, 2), *range(1, 12, 2)]])
def test_an_onset_out_of_order_is_named(onsets, row, factor, order):
    onsets[row] *= factor
    write_events([onsets[index] for index in order], [LABELS[index] for index in order], "trial_type")
    told = read_and_listen()[1]
    assert f"line {order.index(row) + 2} of day_events.csv ({LABELS[row]}) has the onset" in told
    assert told.count("out of order") == 1


@pytest.mark.parametrize("order", [range(11, -1, -1), [*range(0, 12, 2), *range(1, 12, 2)]])
def test_a_table_may_have_another_order_than_that_of_time(onsets, order):
    write_events([onsets[index] for index in order], [LABELS[index] for index in order])
    assert read_and_listen()[1] == ""


def test_two_classes_at_one_onset_are_named(onsets):
    write_events([onsets[0], onsets[0], *onsets[2:]], LABELS)
    assert f"same onset: left and right at {onsets[0]:g} s" in read_and_listen()[1]


def test_a_repeated_row_is_named(onsets):
    write_events([*onsets[:2], onsets[0], *onsets[3:]], LABELS)
    trials, told = read_and_listen()
    assert len(trials) == 11 and f"repeats the row of left at {onsets[0]:g} s" in told


@pytest.mark.parametrize("typo", ["7699", "796", "76"])
def test_a_mistyped_code_is_named(onsets, typo):
    write_events(onsets, [typo, 770, *[769, 770] * 5], "marker")
    assert repr(typo) in read_and_listen(events={"769": "left", "770": "right"})[1]


@pytest.mark.parametrize(
    ("labels", "column", "classes"),
    [
        (["left", "right", "feet"] * 4, "label", "left,right"),
        (["start", *LABELS[:10], "end"], "trial_type", "left,right"),
        (["T0", "T1", "T2"] * 4, "marker", "T1,T2"),
        ([768, 769, 770] * 4, "marker", "769,770"),
        (["run_start", *LABELS[:10], "Pause"], "trial_type", "left,right"),
        ([-1, 1] * 6, "label", None),
    ],
)
def test_other_markers_are_no_typos(onsets, labels, column, classes):
    write_events(onsets, labels, column)
    assert read_and_listen(classes=classes)[1] == ""


@given(st.sampled_from(["left", "right_hand", "feet", "tongue", "rest"]), st.integers(0, 9), st.sampled_from("aetx ."))
def test_any_one_letter_more_less_or_wrong_is_noticed(name, position, letter):
    assume(position < len(name) and name[position] != letter)
    before, after = name[:position], name[position + 1 :]
    for typo in (before + after, before + letter + after, before + letter + name[position:]):
        assert doubts_of_left_out(Counter([typo]), Counter({name: 10}), set(), 10)


def test_predict_names_a_row_that_it_leaves_out(cli, onsets):
    write_events(onsets, LABELS, "trial_type")
    eegdl.Decoder("csp-lda").fit(eegdl.read("day_raw.fif")).save("model.eegdl")
    write_events(onsets, ["lefft", *LABELS[1:]], "trial_type")
    assert "'lefft' x1" in cli("predict", "model.eegdl", "day_raw.fif", "--out", "p.csv").err
    assert len(read_csv("p.csv")) == 11


@pytest.mark.parametrize(("written", "n_trials"), [("2e1", 10), (".5", 11), ("20s", 12), ("-3", 12)])
def test_a_duration_is_read_or_named(onsets, written, n_trials):
    rows = [[str(onset), "n/a", label] for onset, label in zip(onsets, LABELS, strict=True)]
    bad_stretch = [str(onsets[0] + 0.2), written, "bad"]
    write_table(Path("day_events.csv"), [["onset", "duration", "label"], bad_stretch, *rows])
    trials, told = read_and_listen()
    assert len(trials) == n_trials
    assert ("line 2 of day_events.csv (bad) has a duration that is no length" in told) == (n_trials == 12)


def test_a_self_paced_model_names_a_cue_outside_the_recording(cli, onsets):
    write_events([*onsets[:-1], 1290], LABELS)
    assert "right at 1290 s" in cli("train", "day_raw.fif", "--self-paced", "--out", "run").err


@pytest.mark.parametrize("flags", [[], ["--classes", "none,right"], ["--events", "none=none,right=right"]])
def test_a_label_called_none_is_a_class_from_reading_to_prediction(cli, onsets, flags):
    labels = np.where(np.array(LABELS) == "left", "none", "right").tolist()
    write_events(onsets, labels)
    assert "'no_answer'" in cli("train", "day_raw.fif", *flags, "--model", "csp-lda", "--out", "run").err
    cli("predict", "run", "day_raw.fif", "--out", "p.csv")
    assert [row["predicted"] for row in read_csv("p.csv")] == labels
    lines = cli("stream", "run", "--replay", "day_raw.fif", "--speed", 0, "--threshold", 1, "--publish", "").out
    assert "no_answer" in lines
