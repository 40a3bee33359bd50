"""Settles the subject, session and run of recordings that are opened together.

The first that gives a name counts: `--names`, the metadata of epochs where it varies, a public set's or BIDS's names,
a usual spelling, metadata that is the same throughout, and for sessions the files' dates.
"""

import math
from collections.abc import Sequence
from datetime import UTC, datetime

from eegdl.data.opening.name_doubts import question_names
from eegdl.data.opening.name_pattern import BIDS_ONLY, NamePattern
from eegdl.data.opening.spellings import spelt_sessions, spelt_subjects, with_hyphens
from eegdl.data.options import ReadOptions
from eegdl.data.recording import Recording
from eegdl.errors import EegdlError

_SAME_SITTING = 4 * 3600.0  # seconds between files that are one session, even across midnight
_LATEST_START = 1e10  # Unix time: a later one is no real date
_BY_DATES = "their dates show different days, so each day is aligned as a session"


def _has_date(recording: Recording) -> bool:
    return 0 < (recording.started or 0) < _LATEST_START


def _days_of_sittings(recordings: Sequence[Recording]) -> dict[Recording, str]:
    """Return for each dated recording the day, in UTC, on which its sitting began."""
    start_times = {recording: recording.started or 0 for recording in recordings if _has_date(recording)}
    days = {}
    day = ""
    previous = -math.inf
    for recording, started in sorted(start_times.items(), key=lambda item: item[1]):
        if started - previous > _SAME_SITTING:
            day = datetime.fromtimestamp(started, UTC).date().isoformat()
        days[recording] = day
        previous = started
    return days


def _name_sessions(of_subject: Sequence[Recording]) -> None:
    """Give one subject's recordings their sessions, if none has one. Spellings that tell them apart go before dates."""
    if any(recording.session or "session" in recording.epoch_names for recording in of_subject):
        return
    spelt = spelt_sessions([recording.path for recording in of_subject], of_subject[0].subject)
    days = _days_of_sittings(of_subject)
    spelling_tells_apart = all(spelt) and len(set(spelt)) > 1
    if len(set(days.values())) > 1 and not spelling_tells_apart:
        for recording, day in days.items():
            recording.session = day
            recording.warnings.append(_BY_DATES)
    else:
        for recording, session in zip(of_subject, spelt, strict=True):
            recording.session = session


def _note_bids_names(of_subject: Sequence[Recording]) -> None:
    """Note one subject's names as `identify` and the dates alone give them."""
    days = {} if any(recording.session for recording in of_subject) else _days_of_sittings(of_subject)
    if len(set(days.values())) < 2:
        days = {}
    for recording in of_subject:
        recording.bids_names = (recording.subject, days.get(recording, recording.session), recording.run)


def _keep_to_bids_names(recording: Recording) -> None:
    assert recording.bids_names is not None
    _, session, _ = recording.bids_names
    if session != recording.session:
        recording.session = session
        recording.warnings.append(_BY_DATES)
    recording.epoch_names = {}


def _name_by_spelling(recordings: Sequence[Recording]) -> None:
    subjects = spelt_subjects([recording.path for recording in recordings])
    for recording, subject in zip(recordings, subjects, strict=True):
        recording.subject = with_hyphens(recording.path, "sub", recording.subject) if recording.subject else subject
        if recording.session:
            recording.session = with_hyphens(recording.path, "ses", recording.session)


def _take_constant_metadata(recording: Recording) -> None:
    """Make a column of metadata that is the same for all epochs the recording's own name, unless it has one."""
    for field, names in list(recording.epoch_names.items()):
        if len(set(names)) > 1:
            continue
        del recording.epoch_names[field]
        own_name = getattr(recording, field)
        if names[0] and own_name in ("", recording.name):  # a file that names no run is its own
            setattr(recording, field, names[0])


def _name_by_pattern(recordings: Sequence[Recording], options: ReadOptions) -> list[Recording]:
    """Apply `--names`, and return the recordings that it does not match. Only test files and pools may differ."""
    assert options.names
    pattern = NamePattern.of(options.names)
    unmatched = []
    for recording in recordings:
        names = pattern.names_in(recording.path)
        if names is None:
            if not options.are_other_files:
                raise EegdlError(pattern.mismatch(recording.path))
            recording.warnings.append("--names does not match it, so its subject and session are read as usual")
            unmatched.append(recording)
            continue
        for field, name in names.items():
            setattr(recording, field, name)
            recording.epoch_names.pop(field, None)
    return unmatched


def _by_subject(recordings: Sequence[Recording]) -> list[list[Recording]]:
    groups: dict[str, list[Recording]] = {}
    for recording in recordings:
        groups.setdefault(recording.subject, []).append(recording)
    return list(groups.values())


def name_people(recordings: Sequence[Recording], options: ReadOptions) -> None:
    """Complete the names that `identify` gave, in place, and add a warning to recordings whose names leave a doubt."""
    for of_subject in _by_subject(recordings):
        _note_bids_names(of_subject)
    doubtful = list(recordings)
    if options.names == BIDS_ONLY:
        for recording in recordings:
            _keep_to_bids_names(recording)
    else:
        _name_by_spelling(recordings)
        for recording in recordings:
            _take_constant_metadata(recording)
            has_numbered_session = recording.known and recording.session  # a public set's dates may be made up
            recording.has_date_order = _has_date(recording) and not has_numbered_session
        if options.names:
            doubtful = _name_by_pattern(recordings, options)
        for of_subject in _by_subject(recordings):
            _name_sessions(of_subject)
    question_names(_by_subject([recording for recording in doubtful if "subject" not in recording.epoch_names]))
