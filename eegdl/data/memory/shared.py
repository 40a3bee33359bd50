"""The samples of a study, held once for each session. Folds point into them, and copy nothing."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from eegdl.data.memory.large_arrays import allocate, release_pages, within_budget

_TRIALS_AT_ONCE = 512
Fact = TypeVar("Fact")
Transform = Callable[[np.ndarray], np.ndarray]  # of (trials, channels, samples), each trial on its own


@dataclass(eq=False)
class SessionSamples:
    """samples: (trials, channels, samples). facts: by name, what is known of each trial on its own."""

    samples: np.ndarray
    facts: dict[Hashable, list[Any]] = field(default_factory=dict)
    _form: "tuple[Hashable, SessionSamples] | None" = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process makes its own other form."""
        return SessionSamples, (self.samples, self.facts)

    def in_form(self, name: Hashable, transform: Transform) -> "SessionSamples":
        """The same trials with other channels, another window or another rate. The latest form is kept."""
        if self._form is None or self._form[0] != name:
            samples = transform(self.samples)
            is_view = np.may_share_memory(samples, self.samples)
            self._form = name, SessionSamples(samples if is_view else within_budget(samples))
            release_pages()
        return self._form[1]

    def fact(self, name: Hashable, find: Callable[[np.ndarray], Fact]) -> list[Fact]:
        if name not in self.facts:
            self.facts[name] = [find(trial) for trial in self.samples]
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
        return SharedSamples([self.places[i] for i in index.tolist()], self.trial_shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        trials, *within_trial = key if isinstance(key, tuple) else (key,)
        if trials is Ellipsis:
            return self[:, *key]
        if isinstance(trials, int | np.integer):
            session, row = self.places[int(trials)]
            return np.asarray(session.samples[row][*within_trial])
        taken = self.take(np.arange(len(self))[trials])
        part_shape = np.empty(self.trial_shape, bool)[*within_trial].shape
        array = allocate((len(taken), *part_shape))
        for i, trial in enumerate(taken):
            array[i] = trial[*within_trial]
            if i % _TRIALS_AT_ONCE == _TRIALS_AT_ONCE - 1:
                release_pages()
        return array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def of_each_trial(data: np.ndarray | SharedSamples, name: Hashable, find: Callable[[np.ndarray], Fact]) -> list[Fact]:
    """Apply `find` to each trial. Shared samples keep the results under `name`, for every fold that follows."""
    if isinstance(data, SharedSamples):
        return [session.fact(name, find)[row] for session, row in data.places]
    return [find(trial) for trial in data]


def transformed(data: Any, name: Hashable, transform: Transform) -> Any:
    """Apply `transform` to an array. Shared samples stay shared, and each session is transformed once under `name`."""
    if not isinstance(data, SharedSamples):
        return transform(data)
    if not len(data):
        return transform(data[:])
    places = [(session.in_form(name, transform), row) for session, row in data.places]
    return SharedSamples(places, places[0][0].samples.shape[1:])
