"""A journal that a full disk or a kill has torn loses only its unfinished records."""

from pathlib import Path

import optuna
import pytest

from eegdl.tuning.journal import open_journal

JOURNAL = Path("study.journal")


def open_study():
    return optuna.create_study(storage=open_journal(JOURNAL), study_name="study", load_if_exists=True)


def add_trial(study, value):
    study.tell(study.ask(), value)


def values():
    return [trial.value for trial in open_study().trials if trial.value is not None]


def test_a_journal_that_is_cut_anywhere_goes_on():
    study = open_study()
    add_trial(study, 1)
    first_trial_end = JOURNAL.stat().st_size
    add_trial(study, 2)
    whole = JOURNAL.read_bytes()
    for size in [*range(1, len(whole), 23), len(whole) - 1]:
        JOURNAL.write_bytes(whole[:size])
        add_trial(open_study(), 3)
        assert values() == ([1, 3] if size >= first_trial_end else [3])


@pytest.mark.parametrize("torn", [b'{"op', b'{"op_code": 4, "worker_id": "a', b"\0\0\0\0"])
def test_a_worker_goes_on_after_another_was_cut_short(torn):
    study = open_study()
    add_trial(study, 1)
    with JOURNAL.open("ab") as file:
        file.write(torn)
    add_trial(study, 2)
    assert values() == [1, 2]


def test_a_record_that_an_earlier_release_appended_to_a_torn_one_is_kept():
    add_trial(open_study(), 1)
    lines = JOURNAL.read_bytes().splitlines(keepends=True)
    JOURNAL.write_bytes(b"".join([lines[0], lines[1][:30], *lines[1:]]))
    assert values() == [1]


@pytest.mark.parametrize("content", ["my notes", "my\nnotes"])
def test_a_file_that_is_no_journal_is_refused_and_left_alone(cli, runs, content):
    Path("notes.journal").write_text(content)
    error = cli("tune", *runs, "--model", "csp-lda", "--trials", 1, "--storage", "notes.journal", code=2).err
    assert "notes.journal" in error and Path("notes.journal").read_text() == content
