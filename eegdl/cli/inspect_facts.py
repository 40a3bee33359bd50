"""Gathers what `eegdl inspect` shows of a model or a recording. The fields, in order, are the keys of `--json`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from eegdl.data.recording import Marker, Recording

_MICROVOLTS_PER_VOLT = 1e6


@dataclass(frozen=True)
class ModelFacts:
    """What a model expects and gives.

    false_per_minute: None unless it is self-paced.
    versions: those that it was trained with; empty if its file does not say.
    """

    file: str
    model: str
    sfreq: float
    channels: tuple[str, ...]
    window: tuple[float, float]
    classes: tuple[str, ...]
    align: str
    amplitude_uv: float
    false_per_minute: float | None
    versions: dict[str, str]


@dataclass(frozen=True)
class Loss:
    """Samples that were lost, from `onset` seconds on. `seconds` is None where their length is not known."""

    onset: float
    seconds: float | None


@dataclass(frozen=True)
class RecordingFacts:
    """What was found in a recording.

    recognised: the known data set that it is of.
    left_out: the reason for each channel that is not used.
    unit: that in which its values are read, unless they are volts already or no voltages.
    markers, classes: the count of each.
    rank: the number of independent signals in its channels; None if it is too short to tell.
    """

    file: str
    recognised: str | None
    sfreq: float
    seconds: float
    channels: list[str]
    left_out: dict[str, str]
    unit: str | None
    amplitude_uv: float
    markers: dict[str, int]
    classes: dict[str, int]
    warnings: list[str]
    lost: list[Loss]
    rank: int | None


def model_facts(path: Path) -> ModelFacts:
    from eegdl.deploy.runtime import read_info

    info = read_info(path)
    signal = info.signal
    return ModelFacts(
        file=str(path),
        model=info.model,
        sfreq=signal.sfreq,
        channels=signal.channels,
        window=signal.window,
        classes=signal.classes,
        align=info.align,
        amplitude_uv=signal.amplitude * _MICROVOLTS_PER_VOLT,
        false_per_minute=info.commands.false_per_minute if info.commands else None,
        versions=info.versions,
    )


def recording_facts(recording: "Recording", cues: list["Marker"], channels: Sequence[str] | None) -> RecordingFacts:
    """Describe a recording with these cues. `channels` are those of `--channels`, if it was given."""
    from eegdl.data.checks.health import rank_of
    from eegdl.data.checks.units import NAMES
    from eegdl.data.electrodes.channels import match_channels

    warnings = list(recording.warnings)
    hum = recording.hum
    if hum and not hum.is_strong:  # reading has warned of a strong one
        warnings.append(f"it has {hum.describe()}")
    rows = match_channels(channels, recording.names) if channels else recording.rows
    unit = None
    if recording.scale != 1 and recording.is_voltage:
        unit = NAMES.get(recording.scale or 0)
    cue_counts = Counter(cue.name for cue in cues)
    classes = dict(sorted(cue_counts.items()))
    return RecordingFacts(
        file=recording.name,
        recognised=recording.known or None,
        sfreq=float(recording.sfreq),
        seconds=recording.clock.seconds,
        channels=[recording.names[row] for row in rows],
        left_out={recording.names[row]: reason for row, reason in recording.left_out.items()},
        unit=unit,
        amplitude_uv=recording.amplitude * _MICROVOLTS_PER_VOLT,
        markers=recording.counts() or classes,
        classes=classes,
        warnings=warnings,
        lost=[Loss(onset, seconds) for onset, seconds in recording.clock.losses()],
        rank=rank_of(recording, rows),
    )
