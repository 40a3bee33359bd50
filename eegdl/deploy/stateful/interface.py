"""Says what a stateful export is built for: the headset's rate and channels, the step and the budget."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eegdl.data.electrodes.channels import channels_to_fill, match_channels
from eegdl.data.sliding import window_and_step
from eegdl.errors import EegdlError, listing
from eegdl.online.decoder import OnlineOptions
from eegdl.online.info import ModelInfo
from eegdl.online.steps import Plan


class Wishes(NamedTuple):
    """The user's options for a stateful export. What is None stays as the model has it."""

    sfreq: float | None = None
    channels: Sequence[str] | None = None
    step: float | None = None
    false_per_minute: float | None = None
    fill_missing: bool = False


@dataclass(frozen=True)
class Interface:
    """How an application calls a stateful export.

    channels, sfreq, window_samples: of its input.
    step_samples: from one call to the next; None if it is called once for each trial.
    rows: for each of the model's channels, its row in the input; -1 if the input lacks it.
    """

    channels: tuple[str, ...]
    sfreq: float
    window_samples: int
    step_samples: int | None
    rows: tuple[int, ...]
    plan: Plan

    @property
    def novelty(self) -> float:
        """The share of each window's samples that are new."""
        return min(1.0, (self.step_samples or self.window_samples) / self.window_samples)

    @property
    def step_seconds(self) -> float:
        return (self.step_samples or self.window_samples) / self.sfreq

    @property
    def is_missing(self) -> np.ndarray:
        """Mark the model's channels that the input lacks."""
        return np.array(self.rows) < 0


def _rows(info: ModelInfo, channels: tuple[str, ...], fill_missing: bool) -> tuple[int, ...]:
    repeated = sorted({name for name in channels if channels.count(name) > 1})
    if repeated:
        raise EegdlError(f"--channels names {listing(repeated)} more than once.")
    needed = info.signal.channels
    missing = channels_to_fill(needed, channels, fill_missing, info.fills)
    if info.electrodes and not info.electrodes.can_fill(
        np.isin(needed, missing) & info.electrodes.used, info.fill_share
    ):
        raise EegdlError(f"Without {listing(missing)}, too many electrodes are missing to fill in.")
    return tuple(-1 if name in missing else match_channels([name], channels)[0] for name in needed)


def _options(info: ModelInfo, wishes: Wishes) -> OnlineOptions:
    if info.commands is None and wishes.false_per_minute is None:
        options = OnlineOptions()
        return options if wishes.step is None else replace(options, step=wishes.step)
    options = OnlineOptions.for_commands(info, false_per_minute=wishes.false_per_minute)
    if wishes.step not in (None, options.step):
        raise EegdlError(f"A self-paced model's threshold holds for its own step of {options.step:g} s. Drop --step.")
    return options


def interface_for(info: ModelInfo, wishes: Wishes, highest_hertz: float) -> Interface:
    """Return the interface, or refuse wishes that the model cannot meet. highest_hertz: of the model's bands."""
    signal = info.signal
    sfreq = signal.sfreq if wishes.sfreq is None else float(wishes.sfreq)
    if not min(2 * highest_hertz, signal.sfreq) <= sfreq < np.inf:
        raise EegdlError(f"--sfreq {sfreq:g} cannot hold the model's bands, which reach {highest_hertz:g} Hz.")
    channels = signal.channels if wishes.channels is None else tuple(wishes.channels)
    options = _options(info, wishes)
    window_samples, step_samples = window_and_step(signal.window[1] - signal.window[0], sfreq, options.step)
    is_for_trials = not options.commands and wishes.step is None
    plan = options.plan(info, window_samples, step_samples)
    return Interface(
        channels=channels,
        sfreq=sfreq,
        window_samples=window_samples,
        step_samples=None if is_for_trials else step_samples,
        rows=_rows(info, channels, wishes.fill_missing),
        plan=plan._replace(cut_trials=is_for_trials),
    )
