"""What names and dates say: BIDS entities, sessions, and the public data sets that are known by their file names."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

from eegdl.data.recording import UNKNOWN, Recording

GRAZ_CUES = {"769": "left", "770": "right", "771": "feet", "772": "tongue"}
GRAZ_LABELS = {"1": "769", "2": "770", "3": "771", "4": "772"}  # as the competitions' label files count them
GRAZ_UNKNOWN = "783"
_GRAZ_REJECTED = "1023"
_REJECTION_LEAD = 4.0  # seconds: that mark stands at the trial's start, 2 or 3 s before its cue
_EEG_2A = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz"
CHANNELS_2A = (*_EEG_2A.split(), "EOG-left", "EOG-central", "EOG-right")
CHANNELS_2B = ("C3", "Cz", "C4", "EOG1", "EOG2", "EOG3")
_SAME_SITTING = 4 * 3600.0  # seconds between files that are one session, even across midnight


def _graz(recording: Recording, name: str, subject: str, session: str) -> None:
    recording.known = name
    recording.subject = subject
    recording.session = session
    recording.events = GRAZ_CUES | {GRAZ_UNKNOWN: UNKNOWN}
    recording.window = (0.5, 4.0)


def _has_gdf_cues(markers: set[str]) -> bool:
    return bool({"769", "770"} & markers) or {GRAZ_UNKNOWN, "768"} <= markers


def identify(recording: Recording) -> None:
    """Fill in subject, session and run, and a known set's classes, channel names and window."""
    name = recording.path.name
    count = len(recording.names)
    for field, key in (("subject", "sub"), ("session", "ses"), ("run", "run")):
        if found := re.findall(rf"(?:^|[/_]){key}-([^\W_]+)", "/".join(recording.path.absolute().parts[-4:])):
            setattr(recording, field, found[-1])
    if match := re.fullmatch(r"(S\d{3})R(\d\d)\.edf", name, re.IGNORECASE):
        run = int(match[2])
        recording.known = "PhysioNet EEG Motor Movement/Imagery"
        recording.window = (0.5, 3.5)
        recording.subject = match[1].upper()
        recording.run = match[2]
        recording.events = {"T1": "left", "T2": "right"} if run % 4 in (0, 3) else {"T1": "hands", "T2": "feet"}
        if run % 2 and run > 2:
            recording.warnings.append("odd-numbered PhysioNet runs are real movements, not imagined ones")
    elif (match := re.fullmatch(r"(A0\d)([TE])\.gdf", name, re.IGNORECASE)) and count == 25:
        _graz(recording, "BCI Competition IV 2a", match[1].upper(), "1" if match[2].upper() == "T" else "2")
        recording.names = list(CHANNELS_2A)
    elif (match := re.fullmatch(r"(B0\d)0(\d)[TE]\.gdf", name, re.IGNORECASE)) and count == 6:
        _graz(recording, "BCI Competition IV 2b", match[1].upper(), match[2])
        recording.names = list(CHANNELS_2B)
    elif match := re.fullmatch(r"(k3b|k6b|l1b)\.gdf", name, re.IGNORECASE):
        _graz(recording, "BCI Competition III IIIa", match[1].lower(), "")
    elif not recording.events and _has_gdf_cues(set(recording.counts())):
        recording.known = "GDF cue codes"
        recording.events = GRAZ_CUES | {GRAZ_UNKNOWN: UNKNOWN}
    if GRAZ_UNKNOWN in recording.events:
        marked = [marker.onset for marker in recording.markers if marker.name == _GRAZ_REJECTED]
        recording.rejected += [(onset, onset + _REJECTION_LEAD) for onset in marked]
    recording.run = f"{recording.run}#{recording.part}" if recording.run and recording.part else recording.run
    recording.run = recording.run or recording.name


def sessions_by_date(recordings: Sequence[Recording]) -> None:
    """Where a subject's files name no session but bear different days, each day is one."""
    for subject in dict.fromkeys(recording.subject for recording in recordings):
        of_subject = [recording for recording in recordings if recording.subject == subject]
        dated = sorted(
            ((r.started, r) for r in of_subject if r.started and 0 < r.started < 1e10), key=lambda pair: pair[0]
        )
        if any(recording.session for recording in of_subject) or not dated:
            continue
        days = list[str]()
        last = -math.inf
        for started, _ in dated:
            later = started - last > _SAME_SITTING
            days.append(datetime.fromtimestamp(started, UTC).date().isoformat() if later else days[-1])
            last = started
        if len(set(days)) > 1:
            for (_, recording), day in zip(dated, days, strict=True):
                recording.session = day
                recording.warnings.append("their dates show different days, so each day is aligned as a session")
