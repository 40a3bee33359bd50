"""Defines a screen of the recording, and what any display must do with it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, NamedTuple

from eegdl.live.cues import Cue
from eegdl.live.signal_check import SignalCheck


class Key(StrEnum):
    GO = "go"  # start, go on, or end a break; during a run it pauses
    PAUSE = "pause"
    SPOIL = "spoil"
    STOP = "stop"
    MORE = "more"  # sensitive, in practice
    LESS = "less"


KEYS_BY_LETTER = {
    " ": Key.GO,
    "p": Key.PAUSE,
    "x": Key.SPOIL,
    "q": Key.STOP,
    "=": Key.MORE,
    "+": Key.MORE,
    "-": Key.LESS,
}


class Bar(NamedTuple):
    """The feedback bar. probability: of the cued class. verdict: in words, once the trial is decided."""

    probability: float
    chance: float
    verdict: str = ""


class Meter(NamedTuple):
    """One command's evidence, in multiples of the threshold. It is 0 while the signal has a fault."""

    command: str
    level: float


class Control(NamedTuple):
    """What practice shows under the cross or the target.

    event: the latest hit, wrong or false command, for a moment. fault: why no command can be given now.
    """

    meters: list[Meter]
    event: str = ""
    fault: str = ""


class DrawnCue(NamedTuple):
    """When the cue of that number appeared, on the live clock."""

    cue_number: int
    time: float


@dataclass(frozen=True)
class Screen:
    """All that a display shows at one moment. The page gets these fields by name, as JSON.

    title, lines: in the middle.
    keys: what each one does now.
    status: small, at the edge.
    cue_number: counts the cues, so that a display can say when it drew each.
    n_beeps: the display beeps when this rises.
    """

    kind: Literal["check", "rest", "cross", "cue", "blank", "idle", "break", "paused", "done"]
    title: str = ""
    lines: tuple[str, ...] = ()
    countdown: str = ""
    keys: tuple[tuple[Key, str], ...] = ()
    check: SignalCheck | None = None
    cue: Cue | None = None
    bar: Bar | None = None
    control: Control | None = None
    status: str = ""
    is_simulated: bool = False
    cue_number: int = 0
    n_beeps: int = 0


class Display(ABC):
    """Shows screens and takes keys. No method may wait.

    waits_for_a_key: the recording starts only when the person says so.
    """

    waits_for_a_key = False

    @abstractmethod
    def show(self, screen: Screen) -> None: ...

    @abstractmethod
    def drawn_at(self, cue_number: int) -> float | None:
        """Return when that cue appeared, on the live clock; None if it has not yet."""

    @abstractmethod
    def pressed(self) -> list[Key]:
        """Return the keys since the last call."""

    def problem(self) -> str:
        """Say why nobody can see it now; "" if they can."""
        return ""

    def close(self) -> None:  # noqa: B027
        """Give the terminal or the port back."""
