"""Stretches of continuous recordings with their cues, and the labelled windows in them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegdl.data.checks.agreeing import DEFAULT_WINDOW
from eegdl.data.cutting import find_places
from eegdl.data.electrodes.anatomy import meaning
from eegdl.data.labels.classes import find_cues
from eegdl.data.labels.movements import movement_of
from eegdl.data.opening.advice import no_cues
from eegdl.data.options import ReadOptions
from eegdl.data.reading import assemble
from eegdl.data.recording import UNKNOWN, Marker, Recording
from eegdl.data.sliding import onsets
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing, warn
from eegdl.online.commands import IDLE

_SHORTEST_CUE = 0.5  # a shorter duration is that of the marker itself
_BRIEF = 2.0  # seconds of imagery
_LAG = 0.5  # seconds by which the brain follows a cue's start and end
_INSIDE = 0.85  # of a window, or of a cue that is shorter
_STEP = 0.5  # seconds between training windows
_MOST_WINDOWS = 4000  # of one subject: beyond that, the step grows


class Cue(NamedTuple):
    """name: `UNKNOWN` for a movement that is no command. Its time is neither trained on nor scored."""

    onset: float
    end: float
    name: str


@dataclass(frozen=True, eq=False)
class Stretch:
    """The windows of a recording that end after `start`, up to `stop`, in seconds."""

    recording: Recording
    cues: list[Cue]
    start: float
    stop: float

    @property
    def name(self) -> str:
        whole = self.start == 0 and self.stop == self.recording.clock.seconds
        return Path(self.recording.name).name + ("" if whole else f" from {self.start:.0f} to {self.stop:.0f} s")

    @property
    def cues_inside(self) -> list[Cue]:
        return [cue for cue in self.cues if self.start <= cue.onset < self.stop]

    def between_cues(self, time: float) -> float:
        """The next moment that cuts no cue in two."""
        for cue in self.cues:
            time = cue.end + 2 * _LAG if cue.onset < time < cue.end + 2 * _LAG and cue.end - cue.onset < 20 else time
        return min(max(time, self.start), self.stop)

    def part(self, start: float, stop: float) -> "Stretch":
        first, last = (self.between_cues(time) if time > self.start else self.start for time in (start, stop))
        return replace(self, start=first, stop=last)


def _is_idle(name: str) -> bool:
    return meaning(name) == "rest"


def _states_no_length(marker: Marker) -> bool:
    return not marker.span and marker.duration < _SHORTEST_CUE


def _without_spoilt(cues: list[Cue], recording: Recording) -> list[Cue]:
    """A cue that is marked as bad for over half its time loses its class, and so is not scored."""

    def is_spoilt(cue: Cue) -> bool:
        overlaps = [min(end, cue.end) - max(start, cue.onset) for start, end in recording.breaks]
        return cue.name != UNKNOWN and max(overlaps, default=0) > (cue.end - cue.onset) / 2

    if n_spoilt := sum(map(is_spoilt, cues)):
        warn(f"{recording.name}: {n_spoilt} cue(s) are marked as bad, and are neither trained on nor scored.")
    return [cue._replace(name=UNKNOWN) if is_spoilt(cue) else cue for cue in cues]


def find_stretches(
    recordings: Sequence[Recording], options: ReadOptions, cue_seconds: float | None = None, need_cues: bool = True
) -> list[Stretch]:
    """Each recording whole. A cue lasts `cue_seconds`, or its stated duration, or else to the end of the window."""
    if cut := [recording.name for recording in recordings if recording.epoch]:
        raise EegdlError(
            f"{listing(cut, 2)} holds epochs, which lack the idle time between cues. A self-paced model learns from "
            "continuous recordings: give those, or leave out --self-paced."
        )
    found, doubts = find_cues(recordings, options)
    if need_cues and not any(found):
        raise no_cues(recordings, options)
    present = {marker.name.casefold() for markers in found for marker in markers}
    asked = options.classes or list((options.events or {}).values())
    if need_cues and (missing := [name for name in asked if name.casefold() not in present and not _is_idle(name)]):
        doubts.append(f"No cue of class {listing(missing)} was found, only of {listing(sorted(present))}.")
    for doubt in doubts:
        warn(doubt)
    stretches = []
    for recording, markers in zip(recordings, found, strict=True):
        if not markers:
            warn(f"{recording.name} has none of the classes' cues, so it counts as idle.")
        taken = {marker.onset for marker in markers}
        usual = (options.window or recording.window or DEFAULT_WINDOW)[1]
        others = [
            m for m in recording.markers if m.onset not in taken and movement_of(recording.events.get(m.name, m.name))
        ]
        cues = [
            Cue(
                m.onset,
                m.onset + (cue_seconds or (usual if _states_no_length(m) else m.span or m.duration)),
                m.name,
            )
            for m in [*markers, *(other._replace(name=UNKNOWN) for other in others)]
            if not _is_idle(m.name)
        ]
        cues = _without_spoilt(cues, recording)
        stretches.append(Stretch(recording, sorted(set(cues)), 0.0, recording.clock.seconds))
    if options.window and need_cues and (cue_seconds or not any(_states_no_length(m) for ms in found for m in ms)):
        warn("--window has no effect: these cues have a length, and commands.seconds sets a self-paced window.")
    lengths = [cue.end - cue.onset for stretch in stretches for cue in stretch.cues]
    if lengths and not cue_seconds and (usual := float(np.median(lengths))) < _BRIEF:
        warn(
            f"The cues last only {usual:.3g} s. If that is how long they showed, and the imagery went on, give its "
            "length, as in --set commands.cue_seconds=4."
        )
    return stretches


def _labelled(stretch: Stretch, seconds: float, step: float) -> list[Marker]:
    """Windows within a cue are its class, those clear of any are idle, and those across an edge are left out."""
    starts = onsets(stretch.recording, seconds, step)
    labels = np.full(len(starts), IDLE, object)
    for cue in stretch.cues:
        labels[(starts + seconds > cue.onset + _LAG) & (starts < cue.end)] = UNKNOWN
    for cue in stretch.cues:
        overlap = np.minimum(starts + seconds, cue.end + _LAG) - np.maximum(starts, cue.onset + _LAG)
        labels[overlap >= _INSIDE * min(seconds, cue.end - cue.onset)] = cue.name
    markers = [Marker(float(start), label) for start, label in zip(starts, labels, strict=True) if label != UNKNOWN]
    return [place.cue for place in find_places(stretch.recording, markers, (0.0, seconds), True) if not place.fault]


def windows_of(stretches: Sequence[Stretch], seconds: float, options: ReadOptions, step: float = _STEP) -> Trials:
    """With idle as the first class. Neighbours of one class are a block."""
    recorded = defaultdict[str, float](float)
    for stretch in stretches:
        recorded[stretch.recording.subject] += stretch.stop
    steps = {subject: max(step, total / _MOST_WINDOWS) for subject, total in recorded.items()}
    markers = [_labelled(stretch, seconds, steps[stretch.recording.subject]) for stretch in stretches]
    if not any(markers):
        raise EegdlError(f"The recordings have no unbroken {seconds:g} s, which a window needs (commands.seconds).")
    options = replace(options, window=(0.0, seconds), keep_rejected=True, baseline=0)
    trials = assemble([stretch.recording for stretch in stretches], markers, options)
    blocks = np.cumsum(np.r_[0, trials.labels[1:] != trials.labels[:-1]])
    origin = replace(trials.origin, block=blocks, cue=0 * trials.origin.cue)
    classes = IDLE, *(name for name in trials.classes if name != IDLE)
    return replace(trials, origin=origin, classes=classes, tmin=_LAG, novelty=min(1.0, min(steps.values()) / seconds))


def within(windows: Trials, stretches: Sequence[Stretch], wholly: bool) -> np.ndarray:
    """Mark the windows that share all, or any, of their samples with the windows of `stretches`."""
    starts = windows.origin.onset
    seconds = windows.window[1] - windows.window[0]
    found = np.zeros(len(windows), bool)
    for stretch in stretches:
        first, last = (stretch.start, stretch.stop - seconds) if wholly else (stretch.start - 2 * seconds, stretch.stop)
        found |= (windows.origin.file == stretch.recording.name) & (starts >= first) & (starts <= last)
    return found


def in_parts(stretches: Sequence[Stretch], count: int, each: bool) -> list[list[Stretch]]:
    """Folds of consecutive time: over all stretches in a row, or within `each`."""
    lengths = np.array([stretch.stop - stretch.start for stretch in stretches])
    folds: list[list[Stretch]] = [[] for _ in range(count)]
    for stretch, length, before in zip(stretches, lengths, lengths.cumsum() - lengths, strict=True):
        edges = stretch.start + (
            np.linspace(0, length, count + 1) if each else np.linspace(0, lengths.sum(), count + 1) - before
        )
        edges = np.where(edges < stretch.start + 0.1 * length / count, stretch.start, edges)  # no slivers
        edges = np.where(edges > stretch.stop - 0.1 * length / count, stretch.stop, edges)
        for fold, start, stop in zip(folds, edges, edges[1:], strict=False):
            if (part := stretch.part(start, stop)).stop > part.start:
                fold.append(part)
    return [fold for fold in folds if fold]
