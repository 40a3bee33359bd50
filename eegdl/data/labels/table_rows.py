"""Finds the rows of an events table that need a second look: those that give no trial, and those out of order."""

import re
from bisect import bisect_right
from collections.abc import Mapping, Sequence

import numpy as np

from eegdl.data.labels.markers import is_break
from eegdl.data.recording import Marker

_PART_OF_A_SESSION = re.compile(r"(?<![a-z])(start|begin|end|stop|pause|break|baseline)(?![a-z])", re.IGNORECASE)
_LEAST_ROOM = 0.5  # between a row and the nearest cue, as a share of the shortest time between two cues
_MOST_OUT_OF_ORDER = 1 / 3  # of the rows, beyond which a table was never meant to be in order


class TableRow(Marker):
    """A marker from an events table. Unlike a recorder's markers, it may have been typed by hand."""

    __slots__ = ()


def possible_cues(markers: Sequence[Marker], cues: Sequence[Marker]) -> list[Marker]:
    """Return those of one recording's markers that are rows of a table, and may have been meant as cues.

    A row is plainly no cue if it names a part of the session, as `run_start` does, or stands close beside a cue.
    """
    rows: list[Marker] = [marker for marker in markers if isinstance(marker, TableRow)]
    rows = [row for row in rows if not _PART_OF_A_SESSION.search(row.name)]
    onsets = np.unique([cue.onset for cue in cues])
    if not rows or len(onsets) < 2:
        return rows
    times = np.array([row.onset for row in rows])
    edges = np.r_[-np.inf, onsets, np.inf]
    following = np.searchsorted(onsets, times) + 1
    room = np.minimum(times - edges[following - 1], edges[following] - times)
    has_room = room >= _LEAST_ROOM * np.diff(onsets).min()
    return [row for row, fits in zip(rows, has_room, strict=True) if fits]


def _fewest_to_remove(onset_of_line: Mapping[int, float]) -> set[int]:
    """Return the fewest lines without which the onsets never fall."""
    last_onsets: list[float] = []  # the earliest end of a rising chain of each length
    last_lines: list[int] = []
    line_before: dict[int, int | None] = {}
    for line, onset in onset_of_line.items():
        length = bisect_right(last_onsets, onset)
        line_before[line] = last_lines[length - 1] if length else None
        last_onsets[length : length + 1] = [onset]
        last_lines[length : length + 1] = [line]
    others = set(onset_of_line)
    in_chain = last_lines[-1] if last_lines else None
    while in_chain is not None:
        others.remove(in_chain)
        in_chain = line_before[in_chain]
    return others


def lines_out_of_order(row_of_line: Mapping[int, Marker]) -> list[int]:
    """Return the lines that break the order of time in a table that otherwise keeps it.

    Time may start again where only new labels follow, as in a table that is sorted by label.
    Marks of bad data may stand anywhere.
    """
    rows = {line: row for line, row in row_of_line.items() if not is_break(row.name)}
    last_line_of_name = {row.name: line for line, row in rows.items()}
    lines = []
    section = {}
    section_end = 0
    for line, row in rows.items():
        section[line] = row.onset
        section_end = max(section_end, last_line_of_name[row.name])
        if line == section_end:
            lines += sorted(_fewest_to_remove(section))
            section = {}
    return lines if len(lines) <= _MOST_OUT_OF_ORDER * len(rows) else []
