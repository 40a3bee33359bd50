"""What several recordings must agree on before they are cut: channels, scale and window."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from eegdl.data.electrodes.channels import match_channels
from eegdl.data.recording import MARKED_BAD, Marker, Recording
from eegdl.errors import EegdlError, listing, warn

DEFAULT_WINDOW = (0.5, 3.5)
_SCALE_LIMIT = 200


def common_channels(recordings: Sequence[Recording]) -> list[str]:
    everywhere = set.intersection(*({name.lower() for name in r.channels} for r in recordings))
    return [name for name in recordings[0].channels if name.lower() in everywhere]


def warn_of_bad_channels(recordings: Sequence[Recording], needed: Sequence[str]) -> None:
    files = defaultdict(list)
    for recording in (recording for recording in recordings if MARKED_BAD in recording.left_out.values()):
        try:
            rows = match_channels(needed, recording.names)
        except EegdlError:
            continue  # which cutting reports
        if bad := [recording.names[row] for row in rows if recording.left_out.get(row) == MARKED_BAD]:
            files[listing(bad)].append(recording.name)
    for bad_names, names in files.items():
        warn(
            f"{listing(names, 2)}: channel {bad_names} is marked bad, but is needed here and so is used. Results may "
            "be poor: repair it, or train without it by --channels."
        )


def shared_channels(recordings: Sequence[Recording], asked: Sequence[str] | None) -> list[str]:
    first = recordings[0]
    if asked:
        try:
            names = [first.names[row] for row in match_channels(asked, first.names)]
        except EegdlError as error:
            raise EegdlError(f"{first.name}: {error}") from error
        if len(set(names)) < len(names):
            raise EegdlError(f"--channels names a channel twice: {listing(asked, 70)}.")
        return names
    unused = {r.names[row].lower() for r in recordings for row in r.left_out}
    shared = common_channels(recordings)
    every = dict.fromkeys(name for r in recordings for name in r.channels if name.lower() not in unused)
    for recording in recordings:
        if missing := [name for name in every if name.lower() not in map(str.lower, recording.channels)]:
            way_out = f'Keep those that all have: --channels "{",".join(shared)}"' if shared else "They share none."
            raise EegdlError(f"{recording.name} lacks channel {listing(missing)}, which other files have. {way_out}")
    if not shared:
        raise EegdlError("Every channel is marked bad, or left out, in one file or another. Name some with --channels.")
    return shared


def check_scales(recordings: Sequence[Recording]) -> None:
    live = sorted((r for r in recordings if r.level), key=lambda recording: recording.level)
    if live and live[-1].level > _SCALE_LIMIT * live[0].level:
        raise EegdlError(
            f"The files differ in scale: {live[0].name} has {live[0].amplitude * 1e6:.3g} µV and {live[-1].name} "
            f"{live[-1].amplitude * 1e6:.3g} µV. One has the wrong unit (see --unit), or recorded nothing."
        )


def _room(cues: Sequence[Sequence[Marker]]) -> tuple[float, str]:
    """The seconds that nine in ten cues of each class have to themselves, and what limits them."""
    rooms = defaultdict[str, list[float]](list)
    stretches = any(cue.span for marks in cues for cue in marks)
    for marks in cues:
        lengths = [cue.span for cue in marks] if stretches else np.diff([cue.onset for cue in marks]).tolist()
        for cue, seconds in zip(marks, lengths, strict=False):
            if seconds > 0:
                rooms[cue.name].append(seconds)
    least = min((np.quantile(lengths, 0.1, method="higher") for lengths in rooms.values()), default=np.inf)
    return float(np.floor(10 * least + 1e-6) / 10), "labels last only" if stretches else "the next cue comes after"


def default_window(
    recordings: Sequence[Recording], cues: Sequence[Sequence[Marker]]
) -> tuple[tuple[float, float], str]:
    """A known set's window, or all that epochs share, or else 0.5-3.5 s; and why, if it had to be shortened."""
    spans = [recording.window for recording in recordings if recording.window]
    epochs = [(r.epoch[0], r.epoch[0] + r.epoch[1] / r.sfreq) for r in recordings if r.epoch]
    spans = spans or [(0.0 if start < 0 and stop >= 1 else start, stop) for start, stop in epochs]
    if spans:
        window = max(start for start, _ in spans), min(stop for _, stop in spans)
        shorter = max(stop - start for start, stop in spans) - (window[1] - window[0]) > 0.05
        why = "that is all that the files' trials share" if shorter else ""
    else:
        room, limit = _room(cues)
        window = DEFAULT_WINDOW if room >= DEFAULT_WINDOW[1] else (0.5 if room >= 2 else 0.0, max(room, 0.5))
        why = "" if window == DEFAULT_WINDOW else f"{limit} {room:g} s"
    return (
        window,
        why and f"The window is shortened to {window[0]:g} to {window[1]:g} s, as {why}. --window sets another.",
    )
