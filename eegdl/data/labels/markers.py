"""Markers from a value for each sample, as a trigger channel or a column of labels has; and marks of bad data."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from eegdl.data.clock import Clock
from eegdl.data.electrodes.channels import why_not_eeg
from eegdl.data.recording import Marker, Recording, marker_name

_BLANK = ("", "nan", "n/a", "-")
_ODD_CELLS = 3  # so many cells of another value do not end a labelled stretch
_CHUNK = 1 << 18
# MNE's rule, also behind the type that its BrainVision export puts first; and where recordings were joined.
_BREAK = re.compile(r"((comment|stimulus|response)/)?(bad.*|edge([ _].*)?|boundary)|new segment/?", re.I | re.S)


def _starts(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.r_[True, values[1:] != values[:-1]])


def _without_glitches(starts: np.ndarray, names: list[str], total: int) -> tuple[np.ndarray, list[str], int]:
    """A port's bits do not flip together, so an edge may show another code for one sample."""
    lengths = np.diff(np.r_[starts, total])
    kept = np.ones(len(starts), bool)
    starts = starts.copy()
    for i in (np.flatnonzero(lengths[1:-1] == 1) + 1).tolist():
        if all(re.fullmatch(r"-?\d+", name or "0") for name in names[i - 1 : i + 2]):
            before, code, after = (int(name or 0) for name in names[i - 1 : i + 2])
            on_the_way = not code & ~(before | after) or min(before, after) < code < max(before, after)
            held = all(lengths[j] > 1 or not side for j, side in ((i - 1, before), (i + 1, after)))
            if code and before != after and on_the_way and held:
                kept[i] = False
                starts[i + 1] = starts[i]
    return starts[kept], [name for name, keep in zip(names, kept, strict=True) if keep], int(np.sum(~kept))


def _cues(clock: Clock, starts: np.ndarray, names: list[str], warnings: list[str]) -> list[Marker]:
    lengths = np.diff(np.r_[starts, clock.n_samples])
    blank = np.array([not name for name in names])
    zeros_count = lengths[blank].sum() > lengths[np.array(names) == "0"].sum()  # blanks, not zeros, lie between cues
    starts, names, glitches = _without_glitches(starts, names, clock.n_samples)
    if glitches:
        warnings.append(f"{glitches} trigger code(s) of one sample, on the edge of another, are taken for glitches")
    cues = np.array([bool(name) and (name != "0" or zeros_count) for name in names])
    lengths = np.diff(np.r_[starts, clock.n_samples])[cues]
    slots = clock.slots_of(starts[cues])
    # A code that is already on when a gap ends, and shorter than the others, began in that gap.
    slots = slots - (np.isin(starts[cues], clock.resumes[clock.is_gap]) & (lengths < np.median(np.r_[lengths, 0])))
    found = zip(clock.time_of(slots).tolist(), np.array(names)[cues].tolist(), lengths.tolist(), strict=True)
    return [Marker(onset, name, duration=(length > 1) * length / clock.sfreq) for onset, name, length in found]


def _stretches(
    clock: Clock, starts: np.ndarray, names: list[str], edges: np.ndarray, warnings: list[str]
) -> list[Marker]:
    lengths = np.diff(np.r_[starts, clock.n_samples])
    odd = []
    for i in (np.flatnonzero(lengths[1:] <= _ODD_CELLS) + 1).tolist():
        if names[i - 1] and (names[i] or names[i + 1 : i + 2] == [names[i - 1]]):
            odd.append(names[i])
            names[i] = names[i - 1]
    if odd:
        warnings.append(f"{len(odd)} stray label(s) within a stretch are passed over, such as '{odd[0][:30]}'")
    changes = _starts(np.array(names))
    firsts = np.unique(np.r_[starts[changes], edges, clock.resumes[clock.is_gap]]).astype(int)
    onsets = clock.time_of(clock.slots_of(firsts))
    spans = clock.time_of(clock.slots_of(np.r_[firsts[1:], clock.n_samples] - 1) + 1) - onsets
    labels = [names[i] for i in np.searchsorted(starts, firsts, "right") - 1]
    return [Marker(t, name, s, s) for t, name, s in zip(onsets.tolist(), labels, spans.tolist(), strict=True) if name]


def column_markers(
    codes: np.ndarray,
    clock: Clock,
    warnings: list[str],
    *,
    holds_labels: bool,
    words: Sequence[str] | None = None,
    edges: np.ndarray | None = None,
) -> tuple[list[Marker], bool]:
    """Read one value for each sample as markers, and say whether they are labelled stretches.

    A trigger gives a cue wherever it steps to a value other than 0. Labels held for a second or more are stretches.
    words: the text of each code. edges: samples at which a new stretch begins even under the same label.
    """
    if words is None:
        values, codes = np.unique(codes, return_inverse=True)
        words = values.tolist()
    spelled = [marker_name(word) for word in words]
    counts = np.bincount(codes, minlength=len(words))
    usual = {spelled[i].casefold(): spelled[i] for i in np.argsort(counts, kind="stable")} | dict.fromkeys(_BLANK, "")
    vocabulary, renamed = np.unique([usual[name.casefold()] for name in spelled], return_inverse=True)
    codes = renamed.astype(np.int32)[codes]
    starts = _starts(codes)
    names = vocabulary[codes[starts]].tolist()
    lengths = np.diff(np.r_[starts, len(codes)])
    held = lengths[~np.isin(names, ("", "0"))] if set(names) - {"", "0"} else lengths[np.array(names) != ""]
    if holds_labels and len(held) and held[held >= clock.sfreq].sum() > held.sum() / 2 and np.mean(held == 1) < 0.8:
        return _stretches(clock, starts, names, np.zeros(0, int) if edges is None else edges, warnings), True
    return _cues(clock, starts, names, warnings), False


def trigger_codes(values: np.ndarray, name: str) -> np.ndarray | None:
    """A trigger channel's whole numbers; None if it is an analogue signal."""
    values = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
    if np.abs(values).max() < 0.1:  # a trigger that was typed as EEG had its codes taken for microvolts
        values *= 1e6
    codes = values.clip(-1e15, 1e15).round().astype(np.int64)
    between = np.mean(np.abs(values - codes) > 0.25) > 0.002 and np.mean(values[1:] != values[:-1]) > 0.2
    if name.lower() == "status":
        codes &= 0xFFFF  # BioSemi keeps the amplifier's state in the upper bits
    return None if between or np.sum(codes[1:] != codes[:-1]) > max(20, 0.05 * len(codes)) else codes


def trigger_markers(lines: Mapping[str, tuple[np.ndarray, Clock]], warnings: list[str]) -> list[Marker]:
    """The cues of each named channel. Where several channels use one code, the channel's name goes before it."""
    found = {}
    for name, (values, clock) in lines.items():
        if (codes := trigger_codes(values, name)) is None:
            warnings.append(f"its channel {name} varies like an analogue signal, so no markers are taken from it")
        else:
            found[name] = column_markers(codes, clock, warnings, holds_labels=False)[0]
    distinct = {tuple(marker[:2] for marker in markers): name for name, markers in reversed(found.items())}
    used = [{marker.name for marker in found[name]} for name in distinct.values()]
    clash = sum(map(len, used)) > len(set().union(*used))
    return [m._replace(name=f"{name}/{m.name}") if clash else m for name in distinct.values() for m in found[name]]


def trigger_rows(names: Sequence[str], typed: Iterable[int] = ()) -> list[int]:
    """The channels that are typed or else named as triggers; only the one that sums the others, if there is one."""
    rows = list(typed) or [row for row, name in enumerate(names) if why_not_eeg(name) == "trigger channel"]
    return [row for row in rows if names[row] in ("STI 014", "STI101")] or rows


def whole_row(recording: Recording, row: int) -> np.ndarray:
    total = recording.n_samples
    return np.concatenate([recording.source(i, min(i + _CHUNK, total), [row])[0] for i in range(0, total, _CHUNK)])


def add_markers(recording: Recording, markers: Iterable[Marker]) -> None:
    """Add those that the recording does not have already, as annotations often repeat the trigger channel."""
    noted = {(round(marker.onset * recording.sfreq), marker.name) for marker in recording.markers}
    recording.markers += [m for m in markers if (round(m.onset * recording.sfreq), m.name) not in noted]


def add_triggers(recording: Recording, typed: Iterable[int] = ()) -> None:
    """Add the cues of a continuous recording's trigger channels."""
    rows = trigger_rows(recording.names, typed)
    lines = {recording.names[row]: (whole_row(recording, row), recording.clock) for row in rows}
    add_markers(recording, trigger_markers(lines, recording.warnings))


def is_break(name: str) -> bool:
    return bool(_BREAK.fullmatch(name))


def take_out_breaks(recording: Recording, asked: Iterable[str] = ()) -> None:
    """Turn marks of bad data into stretches that no trial may touch, unless they were `asked` for as classes."""
    classes = {marker_name(name).casefold() for name in asked}
    kept = []
    for marker in recording.markers:
        if recording.epoch or not is_break(marker.name) or marker.name.casefold() in classes:
            kept.append(marker)
        else:
            cut_out = marker.name.lower() == "boundary"  # its duration is that of what EEGLAB removed
            recording.breaks.append((marker.onset, marker.onset + (0 if cut_out else marker.duration)))
    recording.markers = kept
