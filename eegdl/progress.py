"""Counts the steps of long work, for whoever wants to show them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Counter = Callable[[int, int], None]  # takes the steps that are done, and their total
_new_counter: ContextVar[Callable[[str], Counter] | None] = ContextVar("new_counter", default=None)


@contextmanager
def showing(new_counter: Callable[[str], Counter]) -> Iterator[None]:
    """Show the progress of the work within the block. new_counter: makes a counter for a piece of work, by title."""
    token = _new_counter.set(new_counter)
    try:
        yield
    finally:
        _new_counter.reset(token)


def _show_nothing(done: int, total: int) -> None:
    pass


def counter(title: str) -> Counter:
    """Return the callback to which a piece of work reports its steps. Outside `showing`, it does nothing."""
    new_counter = _new_counter.get()
    if new_counter is None:
        return _show_nothing
    return new_counter(title)


def counted(title: str, items: Sequence[Item]) -> Iterator[Item]:
    """Yield the items, and count each as one step."""
    on_progress = counter(title)
    for done, item in enumerate(items):
        on_progress(done, len(items))
        yield item
    on_progress(len(items), len(items))


def time_left(seconds: float) -> str:
    if seconds < 90:
        return f"about {seconds:.0f} s left"
    if seconds < 90 * 60:
        return f"about {seconds / 60:.0f} min left"
    return f"about {seconds / 3600:.1f} h left"
