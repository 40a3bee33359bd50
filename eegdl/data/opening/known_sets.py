"""Reads what one file's name says: its BIDS entities, and the public data set that it belongs to."""

import re

from eegdl.data.recording import UNKNOWN, Recording

GRAZ_LABELS = {"1": "769", "2": "770", "3": "771", "4": "772"}  # as the competitions' label files count the cues
GRAZ_UNKNOWN = "783"
_GRAZ_EVENTS = {"769": "left", "770": "right", "771": "feet", "772": "tongue", GRAZ_UNKNOWN: UNKNOWN}
_GRAZ_TRIAL_START = "768"
_GRAZ_REJECTED = "1023"
_REJECTION_LEAD = 4.0  # seconds: that mark stands at the trial's start, 2 or 3 s before its cue
_EEG_2A = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz"
CHANNELS_2A = (*_EEG_2A.split(), "EOG-left", "EOG-central", "EOG-right")
CHANNELS_2B = ("C3", "Cz", "C4", "EOG1", "EOG2", "EOG3")

_PHYSIONET_NAME = re.compile(r"(?P<subject>S\d{3})R(?P<run>\d\d)\.edf", re.IGNORECASE)
_2A_NAME = re.compile(r"(?P<subject>A0\d)(?P<phase>[TE])\.gdf", re.IGNORECASE)
_2B_NAME = re.compile(r"(?P<subject>B0\d)0(?P<session>\d)[TE]\.gdf", re.IGNORECASE)
_IIIA_NAME = re.compile(r"(?P<subject>k3b|k6b|l1b)\.gdf", re.IGNORECASE)
COMPETITIONS = {"BCI Competition IV 2a": _2A_NAME, "BCI Competition IV 2b": _2B_NAME}  # they may share a folder


def _entity(recording: Recording, key: str) -> str | None:
    """Return the last value of a BIDS entity, such as `sub`, in the file's name and the three folders above it."""
    tail = "/".join(recording.path.absolute().parts[-4:])
    values = re.findall(rf"(?:^|[/_]){key}-([^\W_]+)", tail)
    return values[-1] if values else None


def _describe_physionet(recording: Recording, subject: str, run: str) -> None:
    recording.known = "PhysioNet EEG Motor Movement/Imagery"
    recording.window = (0.5, 3.5)
    recording.subject = subject
    recording.run = run
    number = int(run)
    if number % 4 in (0, 3):
        recording.events = {"T1": "left", "T2": "right"}
    else:
        recording.events = {"T1": "hands", "T2": "feet"}
    if number % 2 == 1 and number > 2:
        recording.warnings.append("odd-numbered PhysioNet runs are real movements, not imagined ones")


def _describe_graz(recording: Recording, data_set: str, subject: str, session: str) -> None:
    recording.known = data_set
    recording.subject = subject
    recording.session = session
    recording.events = dict(_GRAZ_EVENTS)
    recording.window = (0.5, 4.0)


def _has_gdf_cues(markers: set[str]) -> bool:
    has_left_or_right = bool({"769", "770"} & markers)
    return has_left_or_right or {GRAZ_UNKNOWN, _GRAZ_TRIAL_START} <= markers


def _describe_public_set(recording: Recording) -> None:
    """Fill in the classes, window and names of the public set that the file's name or its cue codes belong to."""
    name = recording.path.name
    n_channels = len(recording.names)
    physionet = _PHYSIONET_NAME.fullmatch(name)
    set_2a = _2A_NAME.fullmatch(name)
    set_2b = _2B_NAME.fullmatch(name)
    set_iiia = _IIIA_NAME.fullmatch(name)
    if physionet:
        _describe_physionet(recording, physionet["subject"].upper(), physionet["run"])
    elif set_2a and n_channels == len(CHANNELS_2A):
        session = {"T": "1", "E": "2"}[set_2a["phase"].upper()]
        _describe_graz(recording, "BCI Competition IV 2a", set_2a["subject"].upper(), session)
        recording.names = list(CHANNELS_2A)
    elif set_2b and n_channels == len(CHANNELS_2B):
        _describe_graz(recording, "BCI Competition IV 2b", set_2b["subject"].upper(), set_2b["session"])
        recording.names = list(CHANNELS_2B)
    elif set_iiia:
        _describe_graz(recording, "BCI Competition III IIIa", set_iiia["subject"].lower(), session="")
    elif not recording.events and _has_gdf_cues(set(recording.counts())):
        recording.known = "GDF cue codes"
        recording.events = dict(_GRAZ_EVENTS)


def identify(recording: Recording) -> None:
    """Fill in subject, session and run, and a known set's classes, channel names and window."""
    recording.subject = _entity(recording, "sub") or recording.subject
    recording.session = _entity(recording, "ses") or recording.session
    recording.run = _entity(recording, "run") or recording.run
    _describe_public_set(recording)
    if GRAZ_UNKNOWN in recording.events:
        onsets = [marker.onset for marker in recording.markers if marker.name == _GRAZ_REJECTED]
        recording.rejected += [(onset, onset + _REJECTION_LEAD) for onset in onsets]
    if not recording.run:
        recording.run = recording.name
    elif recording.part:
        recording.run = f"{recording.run}#{recording.part}"
