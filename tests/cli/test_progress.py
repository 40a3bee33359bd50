from types import SimpleNamespace

from eegdl.cli import printing


def test_the_time_left_follows_the_pace_of_this_commands_own_folds(monkeypatch, capsys):
    clock = iter([1000, 1060, 1065, 1240])
    monkeypatch.setattr(printing, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    counter = printing.FoldCounter()
    for done in (6, 7, 8, 10):
        counter(done, 10)
    assert capsys.readouterr().err.splitlines() == [
        "Resuming: 6 of 10 folds are done already.",
        "Folds done: 6 of 10",
        "Folds done: 7 of 10, about 3 min left",
        "Folds done: 10 of 10",
    ]
