"""Defines what every source of live samples gives: a layout, and chunks with time stamps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from eegdl.data.checks.units import volts_per_unit
from eegdl.data.electrodes.channels import unique_names, why_not_eeg
from eegdl.errors import EegdlError

STALL_SECONDS = 2.0  # without a sample


class Layout(NamedTuple):
    """A source's channels and rate. scales: each channel's volts per unit; None where that is not stated."""

    channels: list[str]
    sfreq: float
    scales: list[float | None]


LayoutCheck = Callable[[Layout], object]  # raises an EegdlError if a source with that layout is of no use


def scale_of(unit: str | None) -> float | None:
    """Return the volts in one unit; None if it is unknown. mne-lsl states units as powers of ten."""
    text = str(unit or "")
    if text in ("0", "-3", "-6", "-9"):
        return 10.0 ** int(text)
    return volts_per_unit(text)


class Stated(NamedTuple):
    """What the user says of a source: `--channels`, `--unit` and `--sfreq`."""

    channels: Sequence[str] | None = None
    unit: str | None = None
    sfreq: float | None = None

    def _renamed(self, names: Sequence[str]) -> Sequence[str]:
        """Return the source's names, with the user's in place of all of them, or of its electrodes'."""
        if not self.channels:
            return names
        if len(self.channels) == len(names):
            return self.channels
        electrodes = [row for row, name in enumerate(names) if not why_not_eeg(name)]
        if len(self.channels) == len(electrodes):
            new_names = dict(zip(electrodes, self.channels, strict=True))
            return [new_names.get(row, name) for row, name in enumerate(names)]
        message = f"The stream has {len(names)} channels, but {len(self.channels)} names. "
        message += "Name them all, in order, by --channels."
        if 0 < len(electrodes) < len(names):
            message += f" Or name only its {len(electrodes)} electrodes."
        raise EegdlError(message)

    def layout(self, source_name: str, names: Sequence[str], sfreq: float, units: Sequence[str | None]) -> Layout:
        """Return the layout from this and what the source says of itself.

        The user's names and unit win over the source's, and the source's rate wins over the user's.
        """
        names = self._renamed(names)
        rate = sfreq or self.sfreq
        if not rate or not 0 < rate < np.inf:
            raise EegdlError(
                f"The stream '{source_name}' states no rate. Give it with --sfreq, or choose the EEG stream."
            )
        if self.unit and scale_of(self.unit) is None:
            raise EegdlError(f"Unknown unit '{self.unit}'. Choose from: V, mV, uV, nV.")
        scales = [scale_of(self.unit or unit) for unit in units]
        return Layout(unique_names(names), float(rate), scales)


class Chunk(NamedTuple):
    """The samples that one read of a source gave.

    samples: (channels, samples), in the layout's units.
    stamps: (samples,), in seconds on the live clock.
    n_lost: (samples,), how many samples are known to be missing before each.
    arrived: when it was read, on the live clock.
    counter_wrap: `n_lost` is sure to show every loss, but for whole multiples of so many samples; 0 if it is not.
    """

    samples: np.ndarray
    stamps: np.ndarray
    n_lost: np.ndarray
    layout: Layout
    arrived: float
    counter_wrap: int = 0

    @classmethod
    def whole(cls, samples: np.ndarray, stamps: np.ndarray, layout: Layout, arrived: float) -> "Chunk":
        """Return a chunk without known losses, for a source that does not count them."""
        return cls(samples, stamps, np.zeros(len(stamps), int), layout, arrived)


class Source(ABC):
    """A supply of live samples.

    layout: as it was opened. Each connection's chunks share one `Layout` object, so another object means a new one.
    """

    name: str
    layout: Layout
    is_simulated = False
    is_lost = False  # from when it stops answering until samples come again
    refusal = ""  # why it could not be opened again

    def describe(self) -> str:
        text = f"'{self.name}': {len(self.layout.channels)} channels at {self.layout.sfreq:g} Hz."
        if self.is_simulated:
            text += " It is simulated."
        return text

    @abstractmethod
    def pull(self) -> Chunk | None:
        """Take what has arrived, without waiting."""

    def follow(self, cue: str, onset: float, seconds: float) -> None:  # noqa: B027
        """Hear of a cue. Only a simulated person needs that."""

    def close(self) -> None:  # noqa: B027
        """Let go of the device."""
