"""Opens the source that `--source` and its flags name."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from eegdl.errors import EegdlError, warn
from eegdl.live.sources import brainflow, demo, lsl
from eegdl.live.sources.base import LayoutCheck, Source, Stated

_WAIT_SECONDS = 10.0
_LISTING_SECONDS = 2.0
_DEMO_SEARCH_SECONDS = 0.5  # for an LSL stream with the simulated person's name
_RATE_TOLERANCE = 1e-3  # as a share of the source's rate


def _answers_on_lsl(name: str) -> bool:
    try:
        return any(stream.name == name for stream in lsl.find_streams(_DEMO_SEARCH_SECONDS))
    except EegdlError:  # the extra is not installed
        return False


@dataclass(frozen=True)
class SourceRequest:
    """The source that the user asks for.

    name: an LSL stream's, `brainflow:BOARD` or `demo`. wait: the seconds to look for an LSL stream.
    """

    name: str
    stated: Stated = field(default_factory=Stated)
    link: brainflow.BoardLink = field(default_factory=brainflow.BoardLink)
    wait: float | None = None

    @property
    def _is_board(self) -> bool:
        return self.name.lower().startswith(brainflow.PREFIX)

    def _open(self, check: LayoutCheck, classes: Sequence[str], has_cues: bool) -> Source:
        if self._is_board:
            return brainflow.open_board(self.name, self.link, self.stated, check)
        if self.link.port or self.link.address:
            warn("--port and --address have no effect: they are for a source brainflow:BOARD.")
        if self.name == demo.NAME:
            if not _answers_on_lsl(self.name):
                source = demo.DemoSource(classes, self.stated, takes_turns=not has_cues)
                check(source.layout)
                return source
            warn(f"An LSL stream is named '{self.name}', and is taken in place of the simulated person.")
        return lsl.open_lsl(self.name, self.stated, check, self.wait or _WAIT_SECONDS)

    def open(self, check: LayoutCheck, classes: Sequence[str], has_cues: bool) -> Source:
        """Open the source, and warn of flags that have no effect on it.

        check: also applies when the source comes back. classes, has_cues: for a simulated person.
        """
        source = self._open(check, classes, has_cues)
        if self.stated.sfreq and abs(self.stated.sfreq / source.layout.sfreq - 1) > _RATE_TOLERANCE:
            warn(f"--sfreq has no effect: the source states its own rate, {source.layout.sfreq:g} Hz.")
        if self.wait and (source.is_simulated or self._is_board):
            warn("--wait has no effect: it is for an LSL stream.")
        return source


def describe_sources() -> str:
    """List the streams that are there, and the other sources."""
    try:
        streams = lsl.find_streams(_LISTING_SECONDS)
        heading = "Lab Streaming Layer has these streams:" if streams else "No Lab Streaming Layer stream answers."
    except EegdlError as error:
        streams = []
        heading = f"Lab Streaming Layer was not searched. {error}"
    lines = [heading]
    for stream in sorted(streams, key=lambda stream: stream.name):
        rate = f"{stream.sfreq:g} Hz" if stream.sfreq else "no stated rate"
        lines.append(f"  {stream.name}  ({stream.stype or 'no type'}, {stream.n_channels} channels, {rate})")
    lines.append("--source takes a stream's name, brainflow:BOARD such as brainflow:cyton, or demo for a simulation.")
    return "\n".join(lines)
