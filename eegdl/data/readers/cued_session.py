"""Writes and reads the description that `eegdl record` gives a file, so that reading it needs no flags."""

import json
from typing import NamedTuple

from eegdl.data.recording import Recording

_PREFIX = "eegdl record: "


class CuedSession(NamedTuple):
    """The content of the description. Its fields are the keys of the JSON there."""

    classes: tuple[str, ...]  # the markers that are cues
    window: tuple[float, float]  # in seconds after a cue
    source: str  # where the samples came from
    simulated: bool

    def description(self) -> str:
        """Return the text, in ASCII and with nothing that MNE would take for a character reference."""
        return _PREFIX + json.dumps(self._asdict()).replace("&", "\\u0026")


def apply_description(recording: Recording, description: str | None) -> None:
    """Take a recording's classes and window from its description, if `eegdl record` wrote that."""
    if not description or not description.startswith(_PREFIX):
        return
    try:
        content, _ = json.JSONDecoder().raw_decode(description.removeprefix(_PREFIX))
        events = {str(name): str(name) for name in content["classes"]}
        start, stop = map(float, content["window"])
        is_simulated = content["simulated"]
    except (ValueError, TypeError, KeyError):
        recording.warnings.append("the description that eegdl record gave it is damaged, so --classes may be needed")
        return
    recording.events = events
    recording.window = start, stop
    if is_simulated:
        recording.warnings.append("it is simulated, and not from a person")
