"""Finds a person's earlier sessions in the folder of a recording: their files, and their scores in `feedback.csv`."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from eegdl.data.opening.sources import open_recordings
from eegdl.data.options import ReadOptions
from eegdl.data.recording import Recording
from eegdl.errors import EegdlError, quietly
from eegdl.live.plan import TrialForm
from eegdl.live.run_files import RunNames

# In the column `remark`.
PRACTICE = "practice"
NO_FEEDBACK = "no feedback"
SPOILT_REMARK = "spoilt: "

_SESSIONS_SHOWN = 6
_Row = Mapping[str, str]


def _total(rows: Sequence[_Row], column: str) -> float:
    """A spreadsheet may have saved the table with decimal commas, or a cell may be empty."""
    numbers = [(row.get(column) or "").replace(",", ".") for row in rows]
    return sum(float(number) for number in numbers if re.fullmatch(r"\d+(\.\d*)?", number))


def _describe_session(session: str, rows: Sequence[_Row], is_practice: bool) -> str:
    """Return its score; "" if no trial had feedback."""
    remarks = [row.get("remark") or "" for row in rows]
    scored = [
        row for row, text in zip(rows, remarks, strict=True) if NO_FEEDBACK not in text and SPOILT_REMARK not in text
    ]
    if not scored:
        return ""
    n_right = sum(row["label"] == row["predicted"] for row in scored)
    score = f"{n_right / len(scored):.0%} of {len(scored)} in session {session}"
    idle_minutes = _total(rows, "idle_seconds") / 60
    if is_practice and idle_minutes:
        return f"{score} ({_total(rows, 'false_commands') / idle_minutes:.1f} false a minute)"
    return score


def history_lines(rows: Sequence[_Row]) -> list[str]:
    """Return a line for one person's latest cued sessions, and one for their practice, from rows in their order."""
    lines = []
    for is_practice, title in ((False, "Cued trials correct"), (True, "Targets hit")):
        by_session: dict[str, list[_Row]] = {}
        for row in rows:
            session = re.search(r"_ses-([^_]+)", row["file"])
            if session and (PRACTICE in (row.get("remark") or "").split("; ")) == is_practice:
                by_session.setdefault(session[1], []).append(row)
        scores = [_describe_session(session, own, is_practice) for session, own in by_session.items()]
        shown = [score for score in scores if score][-_SESSIONS_SHOWN:]
        if shown:
            lines.append(f"{title}: {', '.join(shown)}.")
    return lines


class EarlierFiles(NamedTuple):
    """The files of a person's earlier sessions.

    seconds, n_trials: of those that are `fit` to join today's. unfit: the others, each with the reason.
    """

    fit: list[Path]
    seconds: float
    n_trials: int
    unfit: dict[Path, str]


def _why_unfit(recording: Recording, form: TrialForm, is_practice: bool) -> str:
    """Return "" if it is fit. Practice needs only its commands among the classes, and cuts its own windows."""
    classes = set(recording.events.values())
    if is_practice:
        classes &= set(form.classes)
    if recording.channels != form.channels or recording.sfreq != form.sfreq:
        return "it has other channels or another rate"
    if classes != set(form.classes):
        return "it has other classes"
    if recording.window != form.window and not is_practice:
        return "it has another window"
    if not any(marker.name in classes for marker in recording.markers):
        return "it has no trial"
    return ""


def earlier_files(names: RunNames, form: TrialForm, is_practice: bool) -> EarlierFiles:
    """Sort the files that `record` has written for this subject in that folder, by whether they are like today's."""
    seconds = {}
    n_trials = 0
    unfit = {}
    for path in names.existing_paths():
        try:
            with quietly():
                (recording,) = open_recordings(path, ReadOptions())
        except EegdlError:
            unfit[path] = "it cannot be read"
            continue
        reason = _why_unfit(recording, form, is_practice)
        if reason:
            unfit[path] = reason
        else:
            seconds[path] = recording.clock.seconds
            n_trials += sum(marker.name in form.classes for marker in recording.markers)
    return EarlierFiles(list(seconds), sum(seconds.values()), n_trials, unfit)
