"""Puts a person's sessions in the order of time, and picks those that the user names."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from eegdl.data.opening.file_search import natural_key
from eegdl.errors import EegdlError, listing, warn


def _is_ordered_by_a_number(earlier: str, later: str) -> bool:
    """Return whether the first piece in which two names differ is a number in both."""
    for (number, letters), (other_number, other_letters) in zip(natural_key(earlier), natural_key(later), strict=False):
        if letters != other_letters:
            return False
        if number != other_number:
            return True
    return False


@dataclass(frozen=True)
class SessionOrder:
    """Sessions, the earliest first. is_by_date: otherwise their names order them."""

    names: list[str]
    is_by_date: bool

    @classmethod
    def of(cls, sessions: Iterable[object], start_times: Iterable[float]) -> "SessionOrder":
        """Order by date where each session has one of its own. Both have an entry for each trial or recording.

        start_times: Unix times, or NaN. A session begins with its earliest.
        """
        starts: dict[str, float] = {}
        for session, started in set(zip(map(str, sessions), np.nan_to_num([*start_times], nan=np.inf), strict=True)):
            starts[session] = min(started, starts.get(session, np.inf))
        by_name = sorted(starts, key=lambda name: (natural_key(name), name))
        if np.inf in starts.values() or len(set(starts.values())) < len(starts):
            return cls(by_name, is_by_date=False)
        return cls(sorted(by_name, key=starts.__getitem__), is_by_date=True)

    @property
    def differs_from_names(self) -> bool:
        return any(natural_key(earlier) > natural_key(later) for earlier, later in pairwise(self.names))

    def warn_if_doubtful(self) -> None:
        """Warn if only the alphabet gives the order, or if the dates contradict the sessions' numbers."""
        are_numbered = all(_is_ordered_by_a_number(*pair) for pair in pairwise(self.names))
        order = listing((name or "(unnamed)" for name in self.names), 6)
        if not self.is_by_date and not are_numbered:
            warn(
                f"No dates tell which session is the earlier, so only the alphabet orders them: {order}. If that is "
                "wrong, number them, or name those to test with evaluate --test-sessions."
            )
        elif are_numbered and self.differs_from_names:
            warn(f"The files' dates put the sessions in the order {order}, and not in that of their numbers.")


def _key(session: str) -> list[tuple[int, str]]:
    """Return what is equal for `4`, `04` and `ses-4`."""
    return natural_key(session.casefold().removeprefix("ses-"))


def sessions_to_test(asked: Sequence[str], sessions_by_subject: dict[str, list[str]]) -> dict[str, list[str]]:
    """Return each subject's sessions that `--test-sessions` names.

    A subject without any of them, or without another to train on, is left out with a warning.
    """
    every_session = sorted({name for names in sessions_by_subject.values() for name in names}, key=natural_key)
    unknown = [name for name in asked if _key(name) not in map(_key, every_session)]
    if unknown:
        found = (
            f"The sessions are {listing(every_session)}" if any(every_session) else "The files name none (see --names)"
        )
        raise EegdlError(f"--test-sessions: there is no session {listing(unknown)}. {found}.")
    asked_keys = [_key(name) for name in asked]
    tested = {}
    for subject, sessions in sessions_by_subject.items():
        named = [name for name in sessions if _key(name) in asked_keys]
        if 0 < len(named) < len(sessions):
            tested[subject] = named
    if not tested:
        raise EegdlError(f"--test-sessions {','.join(asked)} leaves no session to train on.")
    left_out = [subject for subject in sessions_by_subject if subject not in tested]
    if left_out:
        warn(f"Subject {listing(left_out)} is left out: --test-sessions names none of their sessions, or all.")
    incomplete = [
        subject for subject, named in tested.items() if any(key not in map(_key, named) for key in asked_keys)
    ]
    if incomplete:
        warn(f"Subject {listing(incomplete)} has only some of the --test-sessions, and is tested on those.")
    return tested
