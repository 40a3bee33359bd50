"""What names say: BIDS entities, and the public data sets that are known by their file names."""

import re

from eegdl.data.recording import UNKNOWN, Recording

GRAZ_CUES = {"769": "left", "770": "right", "771": "feet", "772": "tongue"}
GRAZ_LABELS = {"1": "769", "2": "770", "3": "771", "4": "772"}  # as the competitions' label files count them
GRAZ_UNKNOWN, GRAZ_REJECTED = "783", "1023"
_CHANNELS_2A = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz"


def _graz(recording: Recording, name: str, subject: str, session: str) -> None:
    recording.known, recording.subject, recording.session = name, subject, session
    recording.events, recording.window = GRAZ_CUES | {GRAZ_UNKNOWN: UNKNOWN}, (0.5, 4.0)


def identify(recording: Recording) -> None:
    """Fill in subject, session and run, and a known set's classes, channel names and window."""
    name, count = recording.path.name, len(recording.names)
    for field, key in (("subject", "sub"), ("session", "ses"), ("run", "run")):
        if found := re.findall(rf"(?:^|[/_]){key}-([^\W_]+)", "/".join(recording.path.absolute().parts[-4:])):
            setattr(recording, field, found[-1])
    if match := re.fullmatch(r"(S\d{3})R(\d\d)\.edf", name, re.IGNORECASE):
        run = int(match[2])
        recording.known, recording.window = "PhysioNet EEG Motor Movement/Imagery", (0.5, 3.5)
        recording.subject, recording.run = match[1].upper(), match[2]
        recording.events = {"T1": "left", "T2": "right"} if run % 4 in (0, 3) else {"T1": "hands", "T2": "feet"}
        if run % 2 and run > 2:
            recording.warnings.append("odd-numbered PhysioNet runs are real movements, not imagined ones")
    elif (match := re.fullmatch(r"(A0\d)([TE])\.gdf", name, re.IGNORECASE)) and count == 25:
        _graz(recording, "BCI Competition IV 2a", match[1].upper(), "1" if match[2].upper() == "T" else "2")
        recording.names = [*_CHANNELS_2A.split(), "EOG-left", "EOG-central", "EOG-right"]
    elif (match := re.fullmatch(r"(B0\d)0(\d)[TE]\.gdf", name, re.IGNORECASE)) and count == 6:
        _graz(recording, "BCI Competition IV 2b", match[1].upper(), match[2])
        recording.names = ["C3", "Cz", "C4", "EOG1", "EOG2", "EOG3"]
    elif match := re.fullmatch(r"(k3b|k6b|l1b)\.gdf", name, re.IGNORECASE):
        _graz(recording, "BCI Competition III IIIa", match[1].lower(), "")
    elif {"769", "770"} & (marks := set(recording.counts())) or (GRAZ_UNKNOWN in marks and "768" in marks):
        recording.known, recording.events = "GDF cue codes", GRAZ_CUES | {GRAZ_UNKNOWN: UNKNOWN}
    recording.run = recording.run or recording.name
