"""Gives the rules of live decoding what they need beyond NumPy's own functions, so that they can also be traced.

Each rule is written once. NumPy runs it, and `eegdl.deploy.tracing` follows it into an ONNX graph, where values are not
known. So a rule turns a branch into a mask, keeps its shapes fixed, and changes no array in place. It may take a
shortcut by `surely`, if the masks would give the same. The tracer has its own way to do each function below.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import Any

import numpy as np

Array = Any  # a NumPy array or number, or a traced one
LARGEST = 1e30  # a sample of this magnitude or more counts as lost


def is_known(value: Array) -> bool:
    """Tell whether the value is at hand, and not being traced."""
    return isinstance(value, np.ndarray | np.generic | float | int)


def surely(condition: Array) -> bool:
    """Tell whether a condition is known to hold."""
    return is_known(condition) and bool(condition)


def in_type(values: Array, dtype: Any) -> Array:
    """Return them in this type. A graph stays in float32."""
    return np.asarray(values, dtype) if is_known(values) else values


def is_whole(eeg: Array) -> Array:
    """Mark the channels of (channels, samples) that have lost no sample."""
    return np.all(np.abs(eeg) < LARGEST, -1)


def quantile_where(values: Array, is_counted: Array, share: float) -> Array:
    """Return a quantile of the marked ones among (values,), rounded down to one of them; 0 if none is marked."""
    count = np.sum(is_counted)
    ascending = np.sort(np.where(is_counted, values, LARGEST))
    place = np.floor(share * np.maximum(count - 1, 0))
    return np.where(count > 0, ascending[int(place) if is_known(place) else place], 0.0)


def only_among(matrices: Array, is_kept: Array) -> Array:
    """Return (..., n, n) with the identity's rows and columns where `is_kept`, (n,), is false."""
    return np.where(is_kept[:, None] & is_kept, matrices, np.eye(len(is_kept)))


@singledispatch
def without_lost(eeg: Array) -> Array:
    """Return (channels, samples) with zeros for the channels that are not whole. Offsets may be removed."""
    whole = is_whole(eeg)
    return eeg if whole.all() else np.where(whole[:, None], eeg, 0)


@singledispatch
def linear_map(values: Array, function: Callable[[np.ndarray], np.ndarray]) -> Array:
    """Apply a function that is linear along the last axis, such as a Fourier transform."""
    return function(values)


@singledispatch
def selection(is_chosen: Array, most: int) -> Array:
    """Return the matrix that picks the marked rows, of which there are at most `most`. Rows of zeros may follow."""
    return np.eye(len(is_chosen))[is_chosen]


@singledispatch
def inverse(matrices: Array) -> Array:
    """Invert matrices (..., n, n) that are symmetric and positive definite."""
    return np.linalg.inv(matrices)


@singledispatch
def nearest_projector(matrices: Array) -> Array:
    """Round the eigenvalues of symmetric matrices, which lie from 0 to 1."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * (values > 0.5)[..., None, :]) @ vectors.swapaxes(-1, -2)


@singledispatch
def inverse_root(matrices: Array, least_share: float) -> Array:
    """Return M^(-1/2) of symmetric matrices whose eigenvalues are each at least `least_share` of their sum."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors / np.sqrt(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


@singledispatch
def sum_of_squared_logs(matrices: Array) -> Array:
    """Return the sum of log(e)² over the eigenvalues e of each symmetric matrix."""
    return np.square(np.log(np.maximum(np.linalg.eigvalsh(matrices), 1e-12))).sum(-1)


def real_spectrum(signals: np.ndarray) -> np.ndarray:
    """Return the Fourier transform over the number of samples, with each bin's real and imaginary part side by side."""
    spectrum = np.fft.rfft(signals, norm="forward")
    return np.ascontiguousarray(spectrum).view(spectrum.real.dtype)


def signals_of(spectrum: np.ndarray, n_samples: int) -> np.ndarray:
    """Undo `real_spectrum`. The highest bins may be left out."""
    return np.fft.irfft(np.ascontiguousarray(spectrum, float).view(complex), n_samples, norm="forward")


class Remembering:
    """A rule that carries values from one window to the next.

    REMEMBERS: those attributes. Each is an array or a number of a fixed shape, another such rule, or None.
    """

    REMEMBERS: tuple[str, ...] = ()

    def memory(self) -> dict[str, Array]:
        """Return the values by name, such as "monitor.recent_gains"."""
        memory: dict[str, Array] = {}
        for name in self.REMEMBERS:
            value = getattr(self, name)
            if isinstance(value, Remembering):
                memory |= {f"{name}.{key}": inner for key, inner in value.memory().items()}
            elif value is not None:
                memory[name] = value
        return memory

    def recall(self, memory: dict[str, Array]) -> None:
        """Take on some or all of what `memory` gave."""
        for path, value in memory.items():
            *owners, name = path.split(".")
            owner = self
            for owner_name in owners:
                owner = getattr(owner, owner_name)
            setattr(owner, name, value)

    def recall_if(self, condition: Array, memory: dict[str, Array]) -> None:
        if not is_known(condition):
            now = self.memory()
            self.recall({name: np.where(condition, value, now[name]) for name, value in memory.items()})
        elif condition:
            self.recall(memory)
