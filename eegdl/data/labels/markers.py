"""Finds markers in a value for each sample, as a trigger channel or a column of labels has; and marks of bad data."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from eegdl.data.clock import Clock
from eegdl.data.electrodes.channels import why_not_eeg
from eegdl.data.recording import Marker, Recording, marker_name

_BLANK = ("", "nan", "n/a", "-")
_STRAY_CELLS = 3  # so many cells of another value do not end a labelled stretch
_CHUNK_SAMPLES = 1 << 18
_SUMMING_CHANNELS = ("STI 014", "STI101")
# MNE's rule, also behind the type that its BrainVision export puts first; and where recordings were joined.
_BREAK = re.compile(r"((comment|stimulus|response)/)?(bad.*|edge([ _].*)?|boundary)|new segment/?", re.I | re.S)


class TriggerLine(NamedTuple):
    values: np.ndarray  # (samples,)
    clock: Clock  # of these samples, whose rate may differ from the EEG's


class _Runs(NamedTuple):
    """A column as runs of one value each."""

    starts: np.ndarray  # each run's first sample
    names: list[str]  # each run's value; empty for a blank
    n_samples: int

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(np.r_[self.starts, self.n_samples])


def run_starts(values: np.ndarray) -> np.ndarray:
    """Return the first index of each run of equal values."""
    return np.flatnonzero(np.r_[True, values[1:] != values[:-1]])


def _is_glitch(names: list[str], lengths: np.ndarray) -> bool:
    """Return whether the middle one of three runs, which is one sample long, is only the edge between the others."""
    if not all(re.fullmatch(r"-?\d+", name or "0") for name in names):
        return False
    before, code, after = (int(name or 0) for name in names)
    if code == 0 or before == after:
        return False
    has_only_their_bits = (code & ~(before | after)) == 0
    lies_between = min(before, after) < code < max(before, after)
    before_is_held = before == 0 or lengths[0] > 1
    after_is_held = after == 0 or lengths[2] > 1
    return bool((has_only_their_bits or lies_between) and before_is_held and after_is_held)


def _without_glitches(runs: _Runs) -> _Runs:
    """Add each glitch to the next run. A port's bits do not flip together, so an edge may show another code."""
    lengths = runs.lengths
    is_kept = np.ones(len(runs.starts), bool)
    starts = runs.starts.copy()
    single_samples = np.flatnonzero(lengths[1:-1] == 1) + 1
    for run in single_samples.tolist():
        with_neighbours = slice(run - 1, run + 2)
        if _is_glitch(runs.names[with_neighbours], lengths[with_neighbours]):
            is_kept[run] = False
            starts[run + 1] = starts[run]
    names = [name for name, keep in zip(runs.names, is_kept, strict=True) if keep]
    return _Runs(starts[is_kept], names, runs.n_samples)


def _cues(clock: Clock, runs: _Runs, warnings: list[str]) -> list[Marker]:
    """Return a marker at the start of each run that is not idle."""
    n_blank = runs.lengths[np.array(runs.names) == ""].sum()
    n_zero = runs.lengths[np.array(runs.names) == "0"].sum()
    idle_names = [""]
    if n_zero >= n_blank:  # otherwise blanks, not zeros, lie between cues
        idle_names.append("0")
    clean = _without_glitches(runs)
    n_glitches = len(runs.names) - len(clean.names)
    if n_glitches:
        warnings.append(f"{n_glitches} trigger code(s) of one sample, on the edge of another, are taken for glitches")

    is_cue = ~np.isin(clean.names, idle_names)
    starts = clean.starts[is_cue]
    names = np.array(clean.names)[is_cue]
    lengths = clean.lengths[is_cue]
    slots = clock.slots_of(starts)
    # A code that is already on when a gap ends, and shorter than the others, began in that gap.
    began_in_gap = np.isin(starts, clock.resumes[clock.is_gap]) & (lengths < np.median(np.r_[lengths, 0]))
    onsets = clock.time_of(np.where(began_in_gap, slots - 1, slots))
    durations = np.where(lengths > 1, lengths / clock.sfreq, 0.0)
    return [
        Marker(onset, name, duration=duration)
        for onset, name, duration in zip(onsets.tolist(), names.tolist(), durations.tolist(), strict=True)
    ]


def _without_stray_labels(runs: _Runs, warnings: list[str]) -> list[str]:
    """Return the runs' names, with each very short run named as the stretch before it.

    A blank is so renamed only if that stretch goes on after it.
    """
    names = list(runs.names)
    strays = []
    short_runs = np.flatnonzero(runs.lengths[1:] <= _STRAY_CELLS) + 1
    for run in short_runs.tolist():
        before = names[run - 1]
        goes_on = run + 1 < len(names) and names[run + 1] == before
        if before and (names[run] or goes_on):
            strays.append(names[run])
            names[run] = before
    if strays:
        warnings.append(f"{len(strays)} stray label(s) within a stretch are passed over, such as '{strays[0][:30]}'")
    return names


def _stretches(clock: Clock, runs: _Runs, forced_starts: np.ndarray | None, warnings: list[str]) -> list[Marker]:
    """Return a marker for each labelled stretch. One begins at a new label, after a gap, and at `forced_starts`."""
    names = _without_stray_labels(runs, warnings)
    label_changes = runs.starts[run_starts(np.array(names))]
    after_gaps = clock.resumes[clock.is_gap]
    if forced_starts is None:
        forced_starts = np.zeros(0, int)
    first_samples = np.unique(np.r_[label_changes, forced_starts, after_gaps]).astype(int)
    last_samples = np.r_[first_samples[1:], clock.n_samples] - 1
    onsets = clock.time_of(clock.slots_of(first_samples))
    spans = clock.time_of(clock.slots_of(last_samples) + 1) - onsets
    labels = [names[run] for run in np.searchsorted(runs.starts, first_samples, "right") - 1]
    return [
        Marker(onset, label, span=span, duration=span)
        for onset, label, span in zip(onsets.tolist(), labels, spans.tolist(), strict=True)
        if label
    ]


def _as_runs(codes: np.ndarray, words: Sequence[str], n_samples: int) -> _Runs:
    """Return the runs of a column of indices into `words`. Words that differ in case take the commonest spelling."""
    names = [marker_name(word) for word in words]
    rarest_first = np.argsort(np.bincount(codes, minlength=len(words)), kind="stable")
    spelling = {names[code].casefold(): names[code] for code in rarest_first}
    spelling.update(dict.fromkeys(_BLANK, ""))
    vocabulary, merged_codes = np.unique([spelling[name.casefold()] for name in names], return_inverse=True)
    codes = merged_codes.astype(np.int32)[codes]
    starts = run_starts(codes)
    return _Runs(starts, vocabulary[codes[starts]].tolist(), n_samples)


def _labels_are_held(runs: _Runs, sfreq: float) -> bool:
    """Return whether most labelled samples lie in runs of a second or more. Zero is a label only if there is no other.

    They are not held if four in five of the runs are single samples.
    """
    is_label = ~np.isin(runs.names, ("", "0"))
    if not is_label.any():
        is_label = np.array(runs.names) != ""
    lengths = runs.lengths[is_label]
    if not len(lengths):
        return False
    return bool(lengths[lengths >= sfreq].sum() > lengths.sum() / 2 and np.mean(lengths == 1) < 0.8)


def column_markers(
    codes: np.ndarray,
    clock: Clock,
    warnings: list[str],
    *,
    holds_labels: bool,
    words: Sequence[str] | None = None,
    forced_starts: np.ndarray | None = None,
) -> tuple[list[Marker], bool]:
    """Read one value for each sample as markers, and say whether they are labelled stretches.

    A trigger gives a cue wherever it steps to a value other than 0. Labels held for a second or more are stretches.

    holds_labels: whether the column may hold such labels; otherwise it is always read as a trigger.
    words: the text of each code, if the codes are not the values themselves.
    forced_starts: samples at which a new stretch begins even under the same label.
    """
    if words is None:
        values, codes = np.unique(codes, return_inverse=True)
        words = values.tolist()
    runs = _as_runs(codes, words, clock.n_samples)
    if holds_labels and _labels_are_held(runs, clock.sfreq):
        return _stretches(clock, runs, forced_starts, warnings), True
    return _cues(clock, runs, warnings), False


def trigger_codes(values: np.ndarray, name: str) -> np.ndarray | None:
    """Return a trigger channel's whole numbers, or None if it is an analogue signal."""
    values = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
    if np.abs(values).max() < 0.1:  # a trigger that was typed as EEG had its codes taken for microvolts
        values *= 1e6
    codes = values.clip(-1e15, 1e15).round().astype(np.int64)
    has_fractions = np.mean(np.abs(values - codes) > 0.25) > 0.002
    if has_fractions and np.mean(values[1:] != values[:-1]) > 0.2:
        return None
    if name.lower() == "status":
        codes &= 0xFFFF  # BioSemi keeps the amplifier's state in the upper bits
    n_changes = np.sum(codes[1:] != codes[:-1])
    if n_changes > max(20, 0.05 * len(codes)):
        return None
    return codes


def trigger_markers(lines: Mapping[str, TriggerLine], warnings: list[str]) -> list[Marker]:
    """Return the cues of each named channel. Where several channels use one code, the channel's name goes before it."""
    cues_of_channel = {}
    for channel, line in lines.items():
        codes = trigger_codes(line.values, channel)
        if codes is None:
            warnings.append(f"its channel {channel} varies like an analogue signal, so no markers are taken from it")
        else:
            cues_of_channel[channel], _ = column_markers(codes, line.clock, warnings, holds_labels=False)
    channel_of_cues = {}  # of channels with the same cues, only the first counts
    for channel, cues in reversed(cues_of_channel.items()):
        channel_of_cues[tuple((cue.onset, cue.name) for cue in cues)] = channel
    channels = list(channel_of_cues.values())
    codes_by_channel = [{cue.name for cue in cues_of_channel[channel]} for channel in channels]
    codes_clash = sum(map(len, codes_by_channel)) > len(set().union(*codes_by_channel))
    markers = []
    for channel in channels:
        prefix = f"{channel}/" if codes_clash else ""
        markers += [cue._replace(name=prefix + cue.name) for cue in cues_of_channel[channel]]
    return markers


def trigger_rows(names: Sequence[str], declared_rows: Iterable[int] = ()) -> list[int]:
    """Return the rows that are declared or else named as triggers; only the one that sums the others, if any does."""
    rows = list(declared_rows) or [row for row, name in enumerate(names) if why_not_eeg(name) == "trigger channel"]
    return [row for row in rows if names[row] in _SUMMING_CHANNELS] or rows


def whole_row(recording: Recording, row: int) -> np.ndarray:
    """Return all samples of one channel, in the file's unit, read a chunk at a time."""
    chunks = []
    for start in range(0, recording.n_samples, _CHUNK_SAMPLES):
        stop = min(start + _CHUNK_SAMPLES, recording.n_samples)
        chunks.append(recording.source(start, stop, [row])[0])
    return np.concatenate(chunks)


def add_markers(recording: Recording, markers: Iterable[Marker]) -> None:
    """Add those that the recording does not have already, as annotations often repeat the trigger channel."""

    def sample_and_name(marker: Marker) -> tuple[int, str]:
        return round(marker.onset * recording.sfreq), marker.name

    present = set(map(sample_and_name, recording.markers))
    recording.markers += [marker for marker in markers if sample_and_name(marker) not in present]


def add_triggers(recording: Recording, declared_rows: Iterable[int] = ()) -> None:
    """Add the cues of a continuous recording's trigger channels: the `declared_rows`, or else those named as such."""
    rows = trigger_rows(recording.names, declared_rows)
    lines = {recording.names[row]: TriggerLine(whole_row(recording, row), recording.clock) for row in rows}
    add_markers(recording, trigger_markers(lines, recording.warnings))


def is_break(name: str) -> bool:
    """Return whether a marker marks bad data, or the place where two recordings were joined."""
    return bool(_BREAK.fullmatch(name))


def take_out_breaks(recording: Recording, asked: Iterable[str] = ()) -> None:
    """Turn marks of bad data into stretches that no trial may touch, unless they were `asked` for as classes."""
    classes = {marker_name(name).casefold() for name in asked}
    kept = []
    for marker in recording.markers:
        if recording.epoch or not is_break(marker.name) or marker.name.casefold() in classes:
            kept.append(marker)
        elif marker.name.lower() == "boundary":  # its duration is that of what EEGLAB removed
            recording.breaks.append((marker.onset, marker.onset))
        else:
            recording.breaks.append((marker.onset, marker.onset + marker.duration))
    recording.markers = kept
