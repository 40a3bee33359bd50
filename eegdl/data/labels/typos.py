"""Points out labels that look mistyped, whether they become a class of their own or are left out."""

import difflib
import functools
import re
from collections import Counter

from eegdl.errors import listing

_LEAST_LIKENESS = 0.75  # by difflib's ratio, which `lfet` just reaches for `left`
_MOST_UNMATCHED = 3  # letters of both names together
_MOST_TYPOS = 0.5  # for each label that is spelled right
_MOST_STRAYS = 0.25  # labels that resemble no class, for each label of the rarest class that is kept
_MOST_CLASSES = 100  # beyond which names are not compared in pairs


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


def _meant_name(name: str, count: int, counts: Counter[str]) -> str | None:
    """Return the most frequent other name in `counts` of which `name` may be a misspelling, or None."""
    for other, other_count in counts.most_common(_MOST_CLASSES):
        if other == name:
            continue
        is_rare = count <= _MOST_TYPOS * other_count
        if _bare(name) == _bare(other) or (is_rare and _resemble(_bare(name), _bare(other))):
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


def doubts_of_left_out(left_out: Counter[str], kept: Counter[str], labels: set[str], rarest_class: int) -> list[str]:
    """Point out the markers that give no trial, though they look like a mistake for one that does.

    left_out, kept: how often each marker's name occurs.
    labels: the names from where every marker is a class. A rare one is pointed out even if it resembles none.
    rarest_class: its number of cues.
    """
    mistyped = []
    for name, count in sorted(left_out.items()):
        is_stray = name in labels and count <= _MOST_STRAYS * rarest_class
        if is_stray or _meant_name(name, count, kept):
            mistyped.append(f"{name[:40]!r} x{count}")
    if not mistyped:
        return []
    return [
        f"The markers {listing(mistyped)} are left out, as they are none of {listing(sorted(kept), 6)}. "
        "If they are mistyped, mend them or give their classes with --events."
    ]
