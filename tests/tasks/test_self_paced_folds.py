"""A self-paced model's scores by fold: in the result and in the terminal."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import eegdl
from eegdl.cli.results import show_result
from eegdl.config.request import load_request
from eegdl.experiment.resolve import resolve
from eegdl.tasks.self_paced.scoring import fold_scores
from eegdl.tasks.self_paced.task import _fold_name
from tests.builders import with_pauses, write_raw


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """Two folds: a session with cues, and one that is idle throughout."""
    folder = tmp_path_factory.mktemp("days")
    days = [with_pauses(seed, cues=4) for seed in range(3)]
    days[-1].set_annotations(None)
    files = [write_raw(folder / f"sub-1_ses-{number}_raw.fif", raw) for number, raw in enumerate(days, 1)]
    with pytest.warns(eegdl.EegdlWarning, match="counts as idle"):
        return eegdl.evaluate(files, "self-paced", protocol="sessions")


def printed(result, capsys):
    show_result(result, Path("run"), "")
    return capsys.readouterr().out


def test_the_folds_add_up_to_the_whole_score(result):
    folds = result.folds
    assert folds["fold"].tolist() == ["subject 1, session 2", "subject 1, session 3"]
    assert "accuracy" not in folds
    assert folds["n_cues"].tolist() == [4, 0]
    for share in ("right", "wrong", "missed"):
        assert folds[share][0] == result.commands[share]
    assert folds["idle_minutes"].sum() == pytest.approx(result.commands["idle_minutes"])
    assert np.dot(folds["false_per_minute"], folds["idle_minutes"]) == pytest.approx(result.commands["n_false"])


def test_a_fold_without_cues_has_only_its_false_commands(result, capsys):
    cued, idle = result.to_json()["per_fold"]
    assert idle["right"] is idle["wrong"] is idle["missed"] is None
    text = printed(result, capsys)
    assert f"subject 1, session 2: {cued['right']:.0%} of 4 cues right" in text
    assert f"subject 1, session 3: no cues; {idle['false_per_minute']:.1f} false a minute" in text


def test_a_fold_without_windows_has_no_scores(result, capsys):
    empty = {"fold": "too short", **fold_scores([])}
    assert empty["right"] is empty["false_per_minute"] is None
    assert "too short: no cues; no idle time" in printed(replace(result, per_fold=[*result.per_fold, empty]), capsys)


def test_the_terminal_gives_the_range_of_the_first_seeds_folds_if_they_are_many(result, capsys):
    cued = result.per_fold[0]
    folds = [cued | {"seed": 0, "right": k / 10, "false_per_minute": k} for k in range(1, 7)]
    folds.append({"fold": "too short", "seed": 0, **fold_scores([])})
    folds.append(cued | {"seed": 1, "right": 1})
    text = printed(replace(result, per_fold=folds), capsys)
    assert "By fold   10% to 60% of cues right; 1.0 to 6.0 false a minute. The report lists each." in text
    assert "By fold" not in printed(replace(result, per_fold=[cued]), capsys)


@pytest.mark.parametrize(
    ("names", "protocol", "first_fold"),
    [
        (("sub-1", "sub-2"), "subjects", "subject 1"),
        (("sub-1_run-1", "sub-1_run-2"), "runs", "subject 1, sub-1_run-1_raw.fif"),
        (("first", "second"), "runs", "first_raw.fif"),
    ],
)
def test_a_folds_name_says_what_was_held_out(names, protocol, first_fold):
    files = [str(write_raw(Path(f"{name}_raw.fif"), with_pauses(seed, cues=4))) for seed, name in enumerate(names)]
    request = load_request("self-paced", settings={"data.files": files, "evaluation.protocol": protocol})
    assert _fold_name(resolve("evaluate", [request]).splits[0], protocol) == first_fold
