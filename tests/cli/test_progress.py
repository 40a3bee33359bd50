from types import SimpleNamespace

from eegdl.cli import counters
from eegdl.progress import counted, showing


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
    with showing(counters.Counter):
        assert list(counted("Files read", "abcde")) == list("abcde")
    assert capsys.readouterr().err.splitlines() == [
        "Files read: 2 of 5, about 30 s left",
        "Files read: 4 of 5, about 10 s left",
    ]
