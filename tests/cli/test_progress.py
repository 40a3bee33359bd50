import re
from types import SimpleNamespace

import pytest

from eegdl.cli import counters
from eegdl.progress import counted, showing
from eegdl.tuning import pace


def test_the_time_left_follows_the_pace_of_this_commands_own_folds(monkeypatch, capsys):
    clock = iter([1000, 1060, 1065, 1240])
    monkeypatch.setattr(counters, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    counter = counters.FoldCounter()
    for done in (6, 7, 8, 10):
        counter(done, 10)
    assert capsys.readouterr().err.splitlines() == [
        "Resuming: 6 of 10 folds are done already.",
        "Folds done: 6 of 10",
        "Folds done: 7 of 10, about 3 min left",
        "Folds done: 10 of 10",
    ]


def test_other_work_is_shown_only_once_it_is_long(monkeypatch, capsys):
    clock = iter([0, 1, 20, 21, 40, 41])
    monkeypatch.setattr(counters, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    assert list(counted("Unseen", "ab")) == ["a", "b"]
    with showing(counters.StepCounter):
        assert list(counted("Files read", "abcde")) == list("abcde")
    assert capsys.readouterr().err.splitlines() == [
        "Files read: 2 of 5, about 30 s left",
        "Files read: 4 of 5, about 10 s left",
    ]


@pytest.mark.parametrize(
    ("timeout", "expected"), [(None, " (about 6 min left)"), (200, " (about 80 s left)"), (130, "")]
)
def test_a_search_tells_its_time_left_by_its_trials_or_its_timeout(monkeypatch, timeout, expected):
    clock, done = iter([0, 120]), iter([2, 4])
    monkeypatch.setattr(pace, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    study = SimpleNamespace(get_trials=lambda **_: [None] * next(done))
    assert pace.Pace(study, 10, timeout).remark() == expected


def test_each_long_stage_of_an_evaluation_is_counted(cli, runs, monkeypatch):
    monkeypatch.setattr(counters, "_SECONDS_BETWEEN_LINES", -1)
    shown = cli("evaluate", runs[0].parent, "--folds", 2, "--set", "training.epochs=2").err
    for stage in ("Files read", "Recordings cut into trials", "Epochs of this fit"):
        assert re.search(rf"{stage}: 1 of \d, about", shown)
    assert "Sessions aligned: 0 of 1" in shown and "Trials predicted: 32 of 40" in shown
