"""Turns continuous recordings into stretches with their cues, and cuts the labelled windows in them."""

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

# In seconds.
_SHORTEST_CUE = 0.5  # a shorter duration is that of the marker itself
_BRIEF_IMAGERY = 2.0  # cues that are usually shorter get a warning
_LONG_CUE = 20  # a split may cut through a cue of this length or more
_LAG = 0.5  # by which the brain follows a cue's start and end
WINDOW_STEP = 0.5  # between training windows

_LEAST_OVERLAP = 0.85  # that gives a window a cue's class, as a share of the window, or of a cue that is shorter
_MOST_WINDOWS = 4000  # of one subject: beyond that, the step grows


class Cue(NamedTuple):
    """The time of one imagery, in seconds of its recording.

    name: `UNKNOWN` for a movement that is no command. Its time is neither trained on nor scored.
    """

    onset: float
    end: float
    name: str


@dataclass(frozen=True, eq=False)
class Stretch:
    """The windows of a recording that end after `start`, up to `stop`, in seconds.

    cues: all those of the recording, in order.
    """

    recording: Recording
    cues: list[Cue]
    start: float
    stop: float

    @property
    def name(self) -> str:
        file_name = Path(self.recording.name).name
        is_whole = self.start == 0 and self.stop == self.recording.clock.seconds
        if is_whole:
            return file_name
        return f"{file_name} from {self.start:.0f} to {self.stop:.0f} s"

    @property
    def cues_inside(self) -> list[Cue]:
        return [cue for cue in self.cues if self.start <= cue.onset < self.stop]

    def _between_cues(self, time: float) -> float:
        """Return the first moment from `time` on that cuts no cue in two, but for a long one, within the stretch."""
        if time <= self.start:
            return self.start
        for cue in self.cues:
            after_cue = cue.end + 2 * _LAG
            if cue.onset < time < after_cue and cue.end - cue.onset < _LONG_CUE:
                time = after_cue
        return min(time, self.stop)

    def part(self, start: float, stop: float) -> "Stretch":
        """Return the part between two times, each of which moves past a cue that it would cut."""
        return replace(self, start=self._between_cues(start), stop=self._between_cues(stop))


def _is_idle(name: str) -> bool:
    return meaning(name) == "rest"


def _states_no_length(marker: Marker) -> bool:
    return not marker.span and marker.duration < _SHORTEST_CUE


def _other_movements(recording: Recording, class_markers: Sequence[Marker]) -> list[Marker]:
    """Return, as `UNKNOWN`, the markers of movements that are not among the classes."""
    class_onsets = {marker.onset for marker in class_markers}
    others = []
    for marker in recording.markers:
        name = recording.events.get(marker.name, marker.name)
        if marker.onset not in class_onsets and movement_of(name):
            others.append(marker._replace(name=UNKNOWN))
    return others


def _cues_of(
    recording: Recording, class_markers: Sequence[Marker], options: ReadOptions, cue_seconds: float | None
) -> list[Cue]:
    """Return the cues of all movements. Rest gets none, and so is idle time."""
    _, window_stop = options.window or recording.window or DEFAULT_WINDOW
    cues = []
    for marker in [*class_markers, *_other_movements(recording, class_markers)]:
        if _is_idle(marker.name):
            continue
        if cue_seconds:
            seconds = cue_seconds
        elif _states_no_length(marker):
            seconds = window_stop
        else:
            seconds = marker.span or marker.duration
        cues.append(Cue(marker.onset, marker.onset + seconds, marker.name))
    return cues


def _unlabel_spoilt(cues: list[Cue], recording: Recording) -> list[Cue]:
    """Take the class from each cue that is marked as bad for over half its time, so that it is not scored."""

    def is_spoilt(cue: Cue) -> bool:
        overlaps = [min(end, cue.end) - max(start, cue.onset) for start, end in recording.breaks]
        return cue.name != UNKNOWN and max(overlaps, default=0) > (cue.end - cue.onset) / 2

    n_spoilt = sum(map(is_spoilt, cues))
    if n_spoilt:
        warn(f"{recording.name}: {n_spoilt} cue(s) are marked as bad, and are neither trained on nor scored.")
    return [cue._replace(name=UNKNOWN) if is_spoilt(cue) else cue for cue in cues]


def _refuse_epochs(recordings: Sequence[Recording]) -> None:
    epoched = [recording.name for recording in recordings if recording.epoch]
    if epoched:
        raise EegdlError(
            f"{listing(epoched, 2)} holds epochs, which lack the idle time between cues. A self-paced model learns "
            "from continuous recordings: give those, or leave out --self-paced."
        )


def _warn_of_missing_classes(markers: Sequence[Marker], options: ReadOptions) -> None:
    present = {marker.name.casefold() for marker in markers}
    asked = options.classes or list((options.events or {}).values())
    missing = [name for name in asked if name.casefold() not in present and not _is_idle(name)]
    if missing:
        warn(f"No cue of class {listing(missing)} was found, only of {listing(sorted(present))}.")


def _warn_of_cues_outside(markers: Sequence[Marker], recording: Recording) -> None:
    seconds = recording.clock.seconds
    outside = [f"{marker.name} at {marker.onset:g} s" for marker in markers if not -_LAG <= marker.onset <= seconds]
    if outside:
        warn(f"{recording.name} lasts {seconds:.1f} s, so these cues lie outside it: {listing(outside, 6)}.")


def _warn_of_brief_cues(stretches: Sequence[Stretch]) -> None:
    lengths = [cue.end - cue.onset for stretch in stretches for cue in stretch.cues]
    if not lengths:
        return
    median_length = float(np.median(lengths))
    if median_length < _BRIEF_IMAGERY:
        warn(
            f"The cues last only {median_length:.3g} s. If that is how long they showed, and the imagery went on, give "
            "its length, as in --set commands.cue_seconds=4."
        )


def find_stretches(
    recordings: Sequence[Recording], options: ReadOptions, cue_seconds: float | None = None, need_cues: bool = True
) -> list[Stretch]:
    """Return each recording whole, as a stretch with its cues.

    A cue lasts `cue_seconds`, or its stated duration, or else to the end of the window.

    need_cues: False for test recordings, which may be idle throughout.
    """
    _refuse_epochs(recordings)
    markers_by_file, doubts = find_cues(recordings, options)
    all_markers = [marker for markers in markers_by_file for marker in markers]
    if need_cues and not all_markers:
        raise no_cues(recordings, options)
    for doubt in doubts:
        warn(doubt)
    if need_cues:
        _warn_of_missing_classes(all_markers, options)

    stretches = []
    for recording, markers in zip(recordings, markers_by_file, strict=True):
        if not markers:
            warn(f"{recording.name} has none of the classes' cues, so it counts as idle.")
        _warn_of_cues_outside(markers, recording)
        cues = _unlabel_spoilt(_cues_of(recording, markers, options, cue_seconds), recording)
        stretches.append(Stretch(recording, sorted(set(cues)), 0.0, recording.clock.seconds))

    window_sets_a_length = not cue_seconds and any(map(_states_no_length, all_markers))
    if options.window and need_cues and not window_sets_a_length:
        warn("--window has no effect: these cues have a length, and commands.seconds sets a self-paced window.")
    if not cue_seconds:
        _warn_of_brief_cues(stretches)
    return stretches


def _window_markers(stretch: Stretch, seconds: float, step: float) -> list[Marker]:
    """Return a marker at the start of each unbroken window of `seconds`, named by its class.

    Windows within a cue are its class, those clear of any are idle, and those across an edge are left out.
    """
    starts = onsets(stretch.recording, seconds, step)
    stops = starts + seconds
    labels = np.full(len(starts), IDLE, object)
    for cue in stretch.cues:
        touches_cue = (stops > cue.onset + _LAG) & (starts < cue.end)
        labels[touches_cue] = UNKNOWN
    for cue in stretch.cues:
        overlap = np.minimum(stops, cue.end + _LAG) - np.maximum(starts, cue.onset + _LAG)
        labels[overlap >= _LEAST_OVERLAP * min(seconds, cue.end - cue.onset)] = cue.name
    markers = [Marker(float(start), label) for start, label in zip(starts, labels, strict=True) if label != UNKNOWN]
    places = find_places(stretch.recording, markers, (0.0, seconds), keep_rejected=True)
    return [place.cue for place in places if not place.fault]


def _steps_by_subject(stretches: Sequence[Stretch], least_step: float) -> dict[str, float]:
    """Return the seconds between each subject's windows, such that none has more than `_MOST_WINDOWS`."""
    recorded_seconds = defaultdict[str, float](float)
    for stretch in stretches:
        recorded_seconds[stretch.recording.subject] += stretch.stop
    return {subject: max(least_step, seconds / _MOST_WINDOWS) for subject, seconds in recorded_seconds.items()}


def windows_of(stretches: Sequence[Stretch], seconds: float, options: ReadOptions, step: float = WINDOW_STEP) -> Trials:
    """Cut whole recordings into labelled windows of `seconds`, with idle as the first class.

    Neighbouring windows of one class are a block.
    """
    steps = _steps_by_subject(stretches, step)
    markers = [_window_markers(stretch, seconds, steps[stretch.recording.subject]) for stretch in stretches]
    if not any(markers):
        raise EegdlError(f"The recordings have no unbroken {seconds:g} s, which a window needs (commands.seconds).")
    options = replace(options, window=(0.0, seconds), keep_rejected=True, baseline=0)
    windows = assemble([stretch.recording for stretch in stretches], markers, options)
    label_changes = windows.labels[1:] != windows.labels[:-1]
    blocks = np.cumsum(np.r_[0, label_changes])
    commands = [name for name in windows.classes if name != IDLE]
    return replace(
        windows,
        origin=replace(windows.origin, block=blocks, cue=np.zeros_like(windows.origin.cue)),
        classes=(IDLE, *commands),
        tmin=_LAG,
        novelty=min(1.0, min(steps.values()) / seconds),
    )


def within(windows: Trials, stretches: Sequence[Stretch], wholly: bool) -> np.ndarray:
    """Mark the windows that share all (`wholly`), or else any, of their samples with the windows of `stretches`."""
    starts = windows.origin.onset
    seconds = windows.window[1] - windows.window[0]
    is_within = np.zeros(len(windows), bool)
    for stretch in stretches:
        if wholly:
            first_start = stretch.start
            last_start = stretch.stop - seconds
        else:
            first_start = stretch.start - 2 * seconds  # the stretch's own first window begins a length before it
            last_start = stretch.stop
        in_file = windows.origin.file == stretch.recording.name
        is_within |= in_file & (starts >= first_start) & (starts <= last_start)
    return is_within
