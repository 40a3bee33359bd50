"""Holds the samples of a study once for each session. Folds point into them, and copy nothing."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from eegdl.data.memory.large_arrays import allocate, release_pages, within_budget

_TRIALS_BETWEEN_RELEASES = 512  # that are copied before their pages are released
Fact = TypeVar("Fact")
Transform = Callable[[np.ndarray], np.ndarray]  # of (trials, channels, samples), each trial on its own


@dataclass(eq=False)
class SessionSamples:
    """The trials of one session, with what has been computed from them.

    samples: (trials, channels, samples).
    facts: by name, a result for each trial that depends on that trial alone.
    """

    samples: np.ndarray
    facts: dict[Hashable, list[Any]] = field(default_factory=dict)
    _latest_transformed: "tuple[Hashable, SessionSamples] | None" = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the transformed samples: another process makes its own."""
        return SessionSamples, (self.samples, self.facts)

    def transformed(self, name: Hashable, transform: Transform) -> "SessionSamples":
        """Return the same trials with other channels, another window or another rate.

        The latest result is kept under `name`, which must differ between transforms.
        """
        if self._latest_transformed is not None:
            latest_name, latest = self._latest_transformed
            if latest_name == name:
                return latest
        samples = transform(self.samples)
        is_view = np.may_share_memory(samples, self.samples)
        if not is_view:
            samples = within_budget(samples)
        session = SessionSamples(samples)
        self._latest_transformed = (name, session)
        release_pages()
        return session

    def fact(self, name: Hashable, compute: Callable[[np.ndarray], Fact]) -> list[Fact]:
        """Return `compute` of each trial. It runs only the first time that `name` is asked for."""
        if name not in self.facts:
            self.facts[name] = [compute(trial) for trial in self.samples]
            release_pages()
        return self.facts[name]


@dataclass(frozen=True, eq=False)
class SharedSamples:
    """Stands for an array (trials, channels, samples) that is only read. Indexing it gives a real array.

    places: each trial's session, and its row there.
    """

    places: Sequence[tuple[SessionSamples, int]]
    trial_shape: tuple[int, ...]

    ndim = 3

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.places), *self.trial_shape

    def __len__(self) -> int:
        return len(self.places)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (session.samples[row] for session, row in self.places)

    def take(self, index: np.ndarray) -> "SharedSamples":
        """Return the trials at `index`, still without a copy."""
        return SharedSamples([self.places[trial] for trial in index.tolist()], self.trial_shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        if not isinstance(key, tuple):
            key = (key,)
        trials, *within_trial = key
        if trials is Ellipsis:
            return self[:, *key]
        if isinstance(trials, int | np.integer):
            session, row = self.places[int(trials)]
            return np.asarray(session.samples[row][*within_trial])
        taken = self.take(np.arange(len(self))[trials])
        shape_of_each = np.empty(self.trial_shape, bool)[*within_trial].shape
        array = allocate((len(taken), *shape_of_each))
        for number, trial in enumerate(taken):
            array[number] = trial[*within_trial]
            if (number + 1) % _TRIALS_BETWEEN_RELEASES == 0:
                release_pages()
        return array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def of_each_trial(
    data: np.ndarray | SharedSamples, name: Hashable, compute: Callable[[np.ndarray], Fact]
) -> list[Fact]:
    """Apply `compute` to each trial. Shared samples keep the results under `name`, for every fold that follows."""
    if isinstance(data, SharedSamples):
        return [session.fact(name, compute)[row] for session, row in data.places]
    return [compute(trial) for trial in data]


def transformed(data: Any, name: Hashable, transform: Transform) -> Any:
    """Apply `transform` to an array. Shared samples stay shared, and each session is transformed once under `name`."""
    if not isinstance(data, SharedSamples):
        return transform(data)
    if not len(data):
        return transform(data[:])
    places = [(session.transformed(name, transform), row) for session, row in data.places]
    first_session, _ = places[0]
    return SharedSamples(places, first_session.samples.shape[1:])
