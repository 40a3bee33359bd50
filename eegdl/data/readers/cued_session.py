"""What `eegdl record` says of a file in its description, so that reading it needs no flags."""

import json
from typing import NamedTuple

from eegdl.data.recording import Recording

_PREFIX = "eegdl record: "


class CuedSession(NamedTuple):
    """classes: the markers that are cues. window: in seconds after a cue. source: where the samples came from."""

    classes: tuple[str, ...]
    window: tuple[float, float]
    source: str
    simulated: bool

    def description(self) -> str:
        """In ASCII, and with nothing that MNE would take for a character reference."""
        return _PREFIX + json.dumps(self._asdict()).replace("&", "\\u0026")


def apply_description(recording: Recording, description: str | None) -> None:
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
