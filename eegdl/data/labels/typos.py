"""Points out labels that look mistyped, whether they become a class of their own or are left out."""

import difflib
import functools
import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from eegdl.data.labels.movements import REST, movement_of
from eegdl.data.recording import Marker
from eegdl.errors import listing

_LEAST_LIKENESS = 0.75  # by difflib's ratio, which `lfet` just reaches for `left`
_MOST_UNMATCHED = 3  # letters of both names together
_MOST_TYPOS = 0.5  # for each label that is spelled right
_MOST_STRAYS = 0.25  # labels that resemble no class, for each label of the rarest class that is kept
_LEAST_REGULAR = 0.75  # rows of one name in a table, for each cue of the median class
_FEWEST_OF_A_CLASS = 3  # rows of a movement or rest that is left out on purpose
_MOST_CLASSES = 100  # beyond which names are not compared in pairs
_FEWEST_CUES = 6  # from which their pace is known
_PACE_TOLERANCE = 0.2  # as a share of the time from one cue to the next


@functools.lru_cache(maxsize=1024)
def _bare(name: str) -> str:
    """Return a name in lower case, without spaces and punctuation other than a number's sign and decimal mark."""
    if re.fullmatch(r"[+-]?\d+([.,]\d+)?", name):
        return name
    return re.sub(r"[\W_]+", "", name.casefold()) or name


def _resemble(first: str, second: str) -> bool:
    """Return whether a slip or two of the hand turns one bare name into the other."""
    if abs(len(first) - len(second)) > _MOST_UNMATCHED:
        return False
    if first.isdecimal() and second.isdecimal():  # codes often differ in one digit on purpose, but not like this
        if sorted(first) == sorted(second):
            return True
        if abs(len(first) - len(second)) != 1:
            return False
    elif re.sub(r"\d+", "", first) == re.sub(r"\d+", "", second):  # numbered, as `t1` and `t2`
        return False
    likeness = difflib.SequenceMatcher(None, first, second).ratio()
    n_unmatched = round((1 - likeness) * (len(first) + len(second)))
    return likeness >= _LEAST_LIKENESS and n_unmatched <= _MOST_UNMATCHED


def _abbreviates(short: str, full: str) -> bool:
    """Return whether one bare name is the first letters of another, as `l` is of `left`."""
    return short.isalpha() and full.isalpha() and full.startswith(short)


def _meant_name(name: str, count: int, counts: Counter[str]) -> str | None:
    """Return the most frequent other name in `counts` of which `name` may be a misspelling, or None."""
    for other, other_count in counts.most_common(_MOST_CLASSES):
        if other == name:
            continue
        bare, other_bare = _bare(name), _bare(other)
        is_rare = count <= _MOST_TYPOS * other_count
        if bare == other_bare or (is_rare and (_resemble(bare, other_bare) or _abbreviates(bare, other_bare))):
            return other
    return None


def doubts_of_classes(class_counts: Counter[str]) -> list[str]:
    """Point out classes that differ only in letter case and punctuation, and rare ones that resemble a frequent one."""
    lookalikes = set()
    for name, count in class_counts.most_common(_MOST_CLASSES):
        meant = _meant_name(name, count, class_counts)
        if meant:
            lookalikes |= {name, meant}
    if not lookalikes:
        return []
    names = listing(map(repr, sorted(lookalikes)))
    return [f"The classes {names} look alike. If they are one class, mend the labels or join them with --events."]


def in_place_of_cues(left_out: Sequence[Marker], cues: Sequence[Marker]) -> set[str]:
    """Return the names of one recording's markers that stand between two cues, just where their pace has a third."""
    onsets = np.unique([cue.onset for cue in cues])
    if len(onsets) < _FEWEST_CUES:
        return set()
    quick, slow = np.quantile(np.diff(onsets), [0.25, 0.75])
    times = np.array([marker.onset for marker in left_out])
    edges = np.r_[-np.inf, onsets, np.inf]
    following = np.searchsorted(onsets, times) + 1
    distances = np.stack([times - edges[following - 1], edges[following] - times])
    keeps_pace = (distances >= (1 - _PACE_TOLERANCE) * quick) & (distances <= (1 + _PACE_TOLERANCE) * slow)
    return {marker.name for marker, fits in zip(left_out, keeps_pace.all(0), strict=True) if fits}


def irregular_names(rows: Sequence[Marker], left_out: Counter[str], class_sizes: Sequence[int]) -> set[str]:
    """Return the names of a table's unused rows, but for those that were plainly left out on purpose.

    Such a name comes about as often as a class does, or more often.
    For a movement or rest, a few rows are enough.
    """
    if not class_sizes:
        return set()
    fewest_regular = _LEAST_REGULAR * np.median(class_sizes)
    rare_names = {row.name for row in rows if left_out[row.name] < fewest_regular}
    other_classes = {name for name in rare_names if movement_of(name) or name.casefold() in REST}
    return rare_names - {name for name in other_classes if left_out[name] >= _FEWEST_OF_A_CLASS}


def doubts_of_left_out(
    left_out: Counter[str], kept: Counter[str], cue_like: set[str], rarest_class: int, irregular: Collection[str] = ()
) -> list[str]:
    """Point out the markers that give no trial, though they look like a mistake for one that does.

    left_out, kept: how often each marker's name occurs.
    cue_like: the names that stand where cues do. A rare one is pointed out even if it resembles no class.
    rarest_class: its number of cues.
    irregular: the names that are pointed out in any case.
    """
    mistyped = []
    for name, count in sorted(left_out.items()):
        is_stray = name in cue_like and count <= _MOST_STRAYS * rarest_class
        if name in irregular or is_stray or _meant_name(name, count, kept):
            mistyped.append(f"{name[:40]!r} x{count}")
    if not mistyped:
        return []
    return [
        f"The markers {listing(mistyped)} are left out, as they are none of {listing(sorted(kept), 6)}. "
        "If they are mistyped, mend them or give their classes with --events."
    ]
