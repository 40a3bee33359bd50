"""People and sessions are read right, or questioned."""

import datetime
import warnings
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from eegdl import EegdlError, EegdlWarning
from eegdl.data.opening.known_sets import identify
from eegdl.data.opening.name_pattern import NamePattern
from eegdl.data.opening.people import name_people
from eegdl.data.options import ReadOptions
from eegdl.data.recording import Marker, from_continuous
from eegdl.data.session_order import SessionOrder
from eegdl.data.splits import holdout, make_splits
from tests.builders import as_raw, metrics, with_origin, write_raw

DAY = 86400.0


def named(paths, names=None, days=None):
    recordings = []
    for number, path in enumerate(paths.split()):
        recording = from_continuous(Path(path), np.zeros((1, 9)), 9.0, ["C3"], markers=[Marker(0, "left")])
        recording.started = 1.7e9 + DAY * days[number] if days else None
        identify(recording)
        recordings.append(recording)
    name_people(recordings, ReadOptions(names=names))
    return recordings


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        ("Subject1/Day2/run1.edf Subject2/Day1/run1.edf", "1:2 2:1"),
        ("subject_01/session_2/a.edf subject_02/session_1/a.edf", "01:2 02:1"),
        ("subj3_sess1.edf Participant12Visit2.edf VP07.edf", "3:1 12:2 07:"),
        ("sub01_ses02.edf Sub-02-ses-1.edf", "01:02 02:1"),
        ("sub-HC-01_ses-1_raw.fif sub-PD-01_ses-1_raw.fif sub-HC-02-epo.fif", "HC-01:1 PD-01:1 HC-02:"),
        ("sub-01-001/eeg/sub-01-001_task-mi_eeg.edf sub-01-002_ses-1_eeg.edf", "01-001: 01-002:1"),
        ("sub-01-epo.fif sub-01-left.edf sub-01-run-2.edf", "01: 01: 01:"),
        ("sub-01-ses-2-run-1.edf sub-anna-day1.edf", "01:2 anna:1"),
        ("sub-1_ses-2024-03-01_raw.fif sub-1_ses-2024-03-09_raw.fif", "1:2024-03-01 1:2024-03-09"),
        ("sub-1_ses-day-1_raw.fif sub-1_ses-day-2_raw.fif", "1:day-1 1:day-2"),
        ("S01/a.edf s02/a.edf", "S01: S02:"),
        ("P1_S1.edf P1_S2.edf P2_S1.edf P2_S2.edf", "P1:S1 P1:S2 P2:S1 P2:S2"),
        ("subject_anna/session_pre/a.edf subject_anna/session_post/a.edf subjectB/a.edf", "anna:pre anna:post B:"),
        ("patient1.edf subject1.edf", "patient1: 1:"),
        ("Subject1/Day1/Session2/a.edf Subject1/Day2/Session2/a.edf", "1:1-2 1:2-2"),
        ("Subject1/2024-03-01/a.edf Subject1/2024-03-02/a.edf", "1:2024-03-01 1:2024-03-02"),
        ("Subject4/Day1/a.edf", "4:1"),
        ("P1_S1.edf P1_S2.edf", "P1:S1 P1:S2"),
        ("S01_S01.edf S01_S02.edf S02/S01.edf", "S01:S01 S01:S02 S02:S01"),
        ("w/S1/day2.edf", "S1:2"),
        ("s1/a.edf s2/a.edf s3/a.edf", "S1: S2: S3:"),
        ("subject_anna/a.edf", "anna:"),
        ("subject_data/a.edf", ":"),
        ("Subject1/session_2024_03_01/a.edf Subject1/session_2024_04_02/a.edf", "1:2024_03_01 1:2024_04_02"),
        (
            "sub-1_ses-pre-op_raw.fif sub-1_ses-pre-training-epo.fif sub-1_ses-pre-left.edf",
            "1:pre-op 1:pre-training 1:pre",
        ),
        ("/mnt/s3/p300_run1.edf /mnt/s3/p300_run2.edf", ": :"),
        ("/home/user1/P01_project/monday2.edf /home/user1/P01_project/subset3.edf", ": :"),
    ],
)
def test_usual_spellings(paths, expected):
    recordings = named(paths)
    assert " ".join(f"{recording.subject}:{recording.session}" for recording in recordings) == expected
    assert not [warning for recording in recordings for warning in recording.warnings]


@pytest.mark.parametrize(
    ("paths", "doubt"),
    [
        ("anna/day1/a.edf ben/day1/a.edf", "the folders anna/day1, ben/day1 are taken as one person's"),
        ("graz/sub-01.edf seoul/sub-01.edf", "subjects of the same name in graz, seoul"),
        ("anna_1.edf ben_1.edf", "anna_1, ben_1 are taken as one person"),
        ("sub-01-001.edf sub-01-002.edf", "sub-01-001, sub-01-002 are taken as one person"),
        ("HC_S01.edf PD_S01.edf", "HC_S01, PD_S01 are taken as one person"),
        ("control_subject1.edf stroke_subject1.edf", "control_subject1, stroke_subject1 are taken as one person"),
        ("sub-HC_01.edf sub-HC_02.edf", "sub-HC_01, sub-HC_02 are taken as one person"),
        ("sub-HC-anna.edf sub-HC-ben.edf", "sub-HC-anna, sub-HC-ben are taken as one person"),
        ("anna_s01.edf anna_s02.edf", "s01, s02 are taken as one person"),
        ("train_sub-01_1.edf test_sub-01_2.edf sub-anna-left.edf sub-anna-right.edf", None),
        ("control1.edf patient1.edf", "other files name a subject"),
        ("train/sub-01.edf test/sub-01.edf day1/sub-02.edf day2/sub-02.edf", None),
        ("left/run1.edf right/run1.edf train_1.edf test_1.edf", None),
    ],
)
def test_paths_that_suggest_several_people_are_questioned(paths, doubt):
    found = named(paths)[0].warnings
    assert doubt in found[0] and "--names" in found[0] if doubt else not found
    assert not named(paths, names="*")[0].warnings


@pytest.mark.parametrize(
    ("pattern", "path", "expected"),
    [
        ("{subject}/{session}_*", "data/anna/monday_1.edf", {"subject": "anna", "session": "monday"}),
        ("{subject}_{session}", "anna_2024-03-01_raw.fif", {"subject": "anna", "session": "2024-03-01"}),
        ("{subject}/sub-{subject}", "graz/sub-01-epo.fif", {"subject": "graz-01"}),
        ("data/{subject}/**", "data/anna/x/y/z.edf", {"subject": "anna"}),
        (r"(?P<subject>A\d\d)(?P<session>[TE])", "A01T.edf", {"subject": "A01", "session": "T"}),
        ("{subject}-{run}", "anna_1.edf", None),
    ],
)
def test_patterns(pattern, path, expected):
    assert NamePattern.of(pattern).names_in(Path(path)) == expected


@pytest.mark.parametrize("pattern", ["{person}_*", "anna", "(?P<subject>", "(?P<who>.*)", "{subject", "x{subject}"])
def test_a_wrong_pattern_is_refused(pattern):
    with pytest.raises(EegdlError, match="--names"):
        named("anna_1.edf", pattern)


WORD = st.from_regex(r"[a-zäß][a-z0-9]{0,6}", fullmatch=True)


@given(WORD, WORD, WORD)
def test_a_pattern_gives_back_the_names_that_fill_it(subject, session, run):
    template = "{subject}/x+{session}_{run}"
    path = Path(template.format(subject=subject, session=session, run=run) + "_raw.fif")
    assert NamePattern.of(template).names_in(path) == {"subject": subject, "session": session, "run": run}


def test_a_file_without_cues_beside_the_others_raises_no_doubt(easy):
    write_raw(Path("lab/sub-1_run-1_raw.fif"), as_raw(easy[:8]))
    write_raw(Path("lab/sub-1_run-2_raw.fif"), as_raw(easy[8:16]).set_annotations(None))
    with pytest.warns(EegdlWarning) as caught:
        eegdl.read("lab")
    assert not any("one person" in str(warning.message) for warning in caught)


def test_the_same_runs_among_other_people_are_other_trials(easy):
    for number, name in enumerate(["a_x", "a_y", "b_x", "b_y"]):
        write_raw(Path(f"{name}_raw.fif"), as_raw(easy[4 * number : 4 * number + 4]))
    by_pattern = [eegdl.read(".", names=names) for names in ("{subject}_{session}", "{session}_{subject}", "bids")]
    assert len({trials.fingerprint() for trials in by_pattern}) == 3


def test_dates_part_the_days_that_a_spelling_does_not():
    assert len({recording.session for recording in named("Session1/a.edf Session1/b.edf", days=[0, 1])}) == 2
    assert [recording.session for recording in named("day1.edf day2.edf", days=[0, 1])] == ["1", "2"]


@given(st.permutations(range(5)))
def test_dates_order_sessions_whatever_their_names(days):
    order = SessionOrder.of("abcde", DAY * np.array(days))
    assert [days["abcde".index(name)] for name in order.names] == sorted(days)
    assert SessionOrder.of("abcde", [np.nan, *days[1:]]).names == SessionOrder.of("abcde", [1] * 5).names == [*"abcde"]


def test_the_later_session_is_tested_in_every_protocol(easy):
    trials = with_origin(easy, session=np.repeat(["pre", "post"], 40), started=np.repeat([DAY, 2 * DAY], 40))
    with warnings.catch_warnings(action="error"):
        splits = [*make_splits(trials, "sessions"), *make_splits(trials, "calibration"), holdout(trials, 0)[0]]
    assert {session for split in splits for session in trials.origin.session[split.test]} == {"post"}
    undated = with_origin(trials, started=np.nan)
    assert undated.fingerprint() != trials.fingerprint()
    for split in (lambda: make_splits(undated, "sessions"), lambda: holdout(undated, 0)):
        with pytest.warns(EegdlWarning, match="only the alphabet orders them: post, pre"):
            split()


def test_dates_that_contradict_the_numbers_are_followed_and_named(easy):
    trials = with_origin(easy, session=np.repeat(["1", "2"], 40), started=np.repeat([2 * DAY, DAY], 40))
    with pytest.warns(EegdlWarning, match="order 2, 1"):
        assert make_splits(trials, "sessions")[0].name == "session 1"


def epochs_of(trials, **metadata):
    events = np.c_[1000 * np.arange(len(trials)), np.zeros(len(trials), int), trials.targets + 1]
    info = mne.create_info(list(trials.channels), trials.sfreq, "eeg")
    epochs = mne.EpochsArray(trials.data, info, events, 0, {"left": 1, "right": 2}, verbose="error")
    with mne.use_log_level("error"):
        epochs.metadata = pd.DataFrame(metadata, index=range(len(trials))) if metadata else None
    return epochs


def test_metadata_names_each_epoch(easy):
    epochs = epochs_of(easy, Subject=np.repeat([1.0, 2.0], 40), session="a", run=np.arange(80) % 4)
    epochs.save("all-epo.fif", verbose="error")
    for source in (epochs, "all-epo.fif"):
        origin = eegdl.read(source).origin
        assert origin.subject.tolist() == ["1"] * 40 + ["2"] * 40 and set(origin.session) == {"a"}
        assert origin.run.tolist() == [*"0123"] * 20
    assert len(eegdl.evaluate(epochs, "csp-lda", protocol="subjects").folds) == 2
    assert set(eegdl.read(epochs, names="bids").origin.subject) == {""}


def test_a_files_name_wins_over_metadata_that_is_the_same_throughout(easy):
    for number in (1, 2):
        epochs_of(easy[number::2], subject=1, session=7).save(f"sub-0{number}-epo.fif", verbose="error")
    origin = eegdl.read(".").origin
    assert set(origin.subject) == {"01", "02"} and set(origin.session) == {"7"}


def test_evaluate_takes_lists_of_epochs_and_of_trials(easy):
    people = [epochs_of(easy[:40], subject="a"), epochs_of(easy[40:], subject="b")]
    assert list(eegdl.evaluate(people, "csp-lda", protocol="subjects").per_subject) == ["a", "b"]
    assert len(eegdl.evaluate([epochs_of(easy[:40]), epochs_of(easy[40:])], "csp-lda", protocol="runs").folds) == 2
    assert eegdl.evaluate([easy[:40], easy[40:]], "csp-lda", folds=2).n_trials == 80


def test_a_run_says_whom_it_found(cli, easy):
    for number, name in enumerate(["anna/pre", "anna/post", "ben/pre", "ben/post"]):
        raw = as_raw(easy[20 * number : 20 * number + 20])
        raw.set_meas_date(datetime.datetime(2024, 3, 1 + number % 2, tzinfo=datetime.UTC))
        write_raw(Path(f"data/{name}_raw.fif"), raw)
    words = ["evaluate", "data", "--model", "csp-lda", "--protocol", "sessions"]
    unsure = cli(*words)
    assert "Found 1 person and 2 sessions." in unsure.out and "data/ben are taken as one person's" in unsure.err
    told = cli(*words, "--names", "{subject}/{session}", "--out", "run")
    assert "Found 2 people (anna, ben) and 4 sessions." in told.out and "Warning" not in told.err
    assert [fold["fold"] for fold in metrics("run")["per_fold"]] == [
        f"subject {s}, session post" for s in ("anna", "ben")
    ]
    assert "Found 2 people (anna, ben) and 4 sessions." in metrics("run")["notes"]


def test_inspect_counts_the_people_in_metadata(cli, easy):
    epochs_of(easy, subject=np.arange(80) // 40, session=np.arange(80) % 2).save("all-epo.fif", verbose="error")
    out = cli("inspect", "all-epo.fif").out
    assert "2: 0, 1" in out and "2 for each subject" in out
