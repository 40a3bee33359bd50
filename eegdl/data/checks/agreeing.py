"""Settles what several recordings must agree on before they are cut: channels, scale and window."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from eegdl.data.electrodes.channels import LISTED_CHANNELS, match_channels
from eegdl.data.recording import MARKED_BAD, Marker, Recording, window_within_epochs
from eegdl.errors import EegdlError, listing, warn

DEFAULT_WINDOW = (0.5, 3.5)  # seconds after the cue
_SCALE_LIMIT = 200  # the largest file's level over the smallest's
_SHORTENING_TOLERANCE = 0.05  # seconds: a window that is shortened by no more needs no warning
_ROOM_FOR_A_LATE_START = 2  # seconds: with less, the window starts at the cue
_SHORTEST_WINDOW = 0.5  # seconds


def _lower_case_channels(recording: Recording) -> set[str]:
    return {name.lower() for name in recording.channels}


def common_channels(recordings: Sequence[Recording]) -> list[str]:
    """Return the channels that all recordings use, in the order and the spelling of the first."""
    everywhere = set.intersection(*map(_lower_case_channels, recordings))
    return [name for name in recordings[0].channels if name.lower() in everywhere]


def warn_of_bad_channels(recordings: Sequence[Recording], needed: Sequence[str]) -> None:
    """Warn of needed channels that a recording marks as bad, once for all files that mark the same ones."""
    files_by_bad_channels = defaultdict(list)
    for recording in recordings:
        if MARKED_BAD not in recording.left_out.values():
            continue
        try:
            rows = match_channels(needed, recording.names)
        except EegdlError:
            continue  # cutting reports the missing channel
        bad_names = [recording.names[row] for row in rows if recording.left_out.get(row) == MARKED_BAD]
        if bad_names:
            files_by_bad_channels[listing(bad_names)].append(recording.name)
    for bad_channels, files in files_by_bad_channels.items():
        warn(
            f"{listing(files, 2)}: channel {bad_channels} is marked bad, but is needed here and so is used. Results "
            "may be poor: repair it, or train without it by --channels."
        )


def _asked_channels(recording: Recording, asked: Sequence[str]) -> list[str]:
    """Return the asked channels as the recording spells them."""
    try:
        names = [recording.names[row] for row in match_channels(asked, recording.names)]
    except EegdlError as error:
        raise EegdlError(f"{recording.name}: {error}") from error
    if len(set(names)) < len(names):
        raise EegdlError(f"--channels names a channel twice: {listing(asked, LISTED_CHANNELS)}.")
    return names


def _channels_never_left_out(recordings: Sequence[Recording]) -> list[str]:
    """Return the channels that some recording uses, and that none leaves out."""
    left_out: set[str] = set()
    used: list[str] = []
    for recording in recordings:
        left_out.update(recording.names[row].lower() for row in recording.left_out)
        used.extend(recording.channels)
    return [name for name in dict.fromkeys(used) if name.lower() not in left_out]


def shared_channels(recordings: Sequence[Recording], asked: Sequence[str] | None) -> list[str]:
    """Return the channels to cut: those asked for, or else those that all recordings use.

    A channel that one recording leaves out is left out of all. A recording that does not have it at all is refused.
    """
    if asked:
        return _asked_channels(recordings[0], asked)
    common = common_channels(recordings)
    expected = _channels_never_left_out(recordings)
    for recording in recordings:
        present = _lower_case_channels(recording)
        missing = [name for name in expected if name.lower() not in present]
        if missing:
            advice = "They share none."
            if common:
                advice = f'Keep those that all have: --channels "{",".join(common)}"'
            raise EegdlError(f"{recording.name} lacks channel {listing(missing)}, which other files have. {advice}")
    if not common:
        raise EegdlError("Every channel is marked bad, or left out, in one file or another. Name some with --channels.")
    return common


def check_scales(recordings: Sequence[Recording]) -> None:
    """Refuse recordings whose sizes differ as much as two units do. Those without a signal do not count."""
    live = [recording for recording in recordings if recording.level]
    if not live:
        return
    live.sort(key=lambda recording: recording.level)
    smallest = live[0]
    largest = live[-1]
    if largest.level > _SCALE_LIMIT * smallest.level:
        raise EegdlError(
            f"The files differ in scale: {smallest.name} has {smallest.amplitude * 1e6:.3g} µV and {largest.name} "
            f"{largest.amplitude * 1e6:.3g} µV. One has the wrong unit (see --unit), or recorded nothing."
        )


def _rooms_in_file(cues: Sequence[Marker], are_stretches: bool) -> list[float]:
    """Return the length of each labelled stretch, or else the seconds from each cue but the last to the next."""
    if are_stretches:
        return [cue.span for cue in cues]
    return np.diff([cue.onset for cue in cues]).tolist()


def _room_after_cues(cues: Sequence[Sequence[Marker]], are_stretches: bool) -> float:
    """Return the seconds that nine in ten cues of each class have to themselves, rounded down to a tenth."""
    rooms_by_class = defaultdict[str, list[float]](list)
    for file_cues in cues:
        for cue, seconds in zip(file_cues, _rooms_in_file(file_cues, are_stretches), strict=False):
            if seconds > 0:
                rooms_by_class[cue.name].append(seconds)
    least = min((np.quantile(rooms, 0.1, method="higher") for rooms in rooms_by_class.values()), default=np.inf)
    return float(np.floor(10 * least + 1e-6) / 10)


def _window_between_cues(cues: Sequence[Sequence[Marker]]) -> tuple[tuple[float, float], str]:
    """Return as much of `DEFAULT_WINDOW` as the cues leave room for, and the reason if that is not all of it."""
    are_stretches = any(cue.span for file_cues in cues for cue in file_cues)
    room = _room_after_cues(cues, are_stretches)
    if room >= DEFAULT_WINDOW[1]:
        return DEFAULT_WINDOW, ""
    start = DEFAULT_WINDOW[0] if room >= _ROOM_FOR_A_LATE_START else 0.0
    window = (start, max(room, _SHORTEST_WINDOW))
    if are_stretches:
        return window, f"labels last only {room:g} s"
    return window, f"the next cue comes after {room:g} s"


def _stated_windows(recordings: Sequence[Recording]) -> list[tuple[float, float]]:
    """Return the recordings' own windows, or if none has one, the windows of those that hold epochs."""
    windows = [recording.window for recording in recordings if recording.window]
    if windows:
        return windows
    for recording in recordings:
        if recording.epoch:
            start = recording.epoch.tmin
            windows.append(window_within_epochs(start, start + recording.epoch.n_samples / recording.sfreq))
    return windows


def _common_window(windows: Sequence[tuple[float, float]]) -> tuple[tuple[float, float], str]:
    """Return what the windows have in common, and the reason if that is shorter than the longest."""
    latest_start = max(start for start, _ in windows)
    earliest_stop = min(stop for _, stop in windows)
    longest = max(stop - start for start, stop in windows)
    reason = ""
    if longest - (earliest_stop - latest_start) > _SHORTENING_TOLERANCE:
        reason = "that is all that the files' trials share"
    return (latest_start, earliest_stop), reason


def default_window(
    recordings: Sequence[Recording], cues: Sequence[Sequence[Marker]]
) -> tuple[tuple[float, float], str]:
    """Return a known data set's window, or all that epochs share, or else 0.5 to 3.5 s.

    With it comes a warning if it had to be shortened, and otherwise an empty text.
    """
    stated = _stated_windows(recordings)
    if stated:
        window, reason = _common_window(stated)
    else:
        window, reason = _window_between_cues(cues)
    if not reason:
        return window, ""
    return window, f"The window is shortened to {window[0]:g} to {window[1]:g} s, as {reason}. --window sets another."
