"""Alignment: whitening each band by a mean covariance.

Covariances may be NumPy arrays, as exported models give them, or tensors on any device. They stay where they are; only
the decompositions visit the host, in float64 and in batches.
"""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

Array = Any  # a NumPy array or a torch tensor
_MEMORY = 200.0  # trials; older ones fade from the online mean
_CLASS_MARGIN = 0.5  # how much of one class's own distance from the reference is put down to class imbalance
_TINY = 1e-12
_THREADED_VALUES = 1 << 16


def library_of(x: Array) -> Any:
    return np if isinstance(x, np.ndarray) else sys.modules["torch"]


def on_host(x: Array) -> np.ndarray:
    return np.asarray(x if isinstance(x, np.ndarray) else x.cpu().numpy(), float)


def _beside(array: np.ndarray, x: Array) -> Array:
    return array if isinstance(x, np.ndarray) else library_of(x).from_numpy(np.array(array, np.float32)).to(x.device)


def _decomposed(function: Callable[[np.ndarray], Any], matrices: Array) -> Any:
    """LAPACK takes one matrix at a time, so a large batch is shared among threads."""
    array, threads = on_host(matrices), min(4, os.cpu_count() or 1)
    if array.size < _THREADED_VALUES or threads < 2:
        return function(array)
    with ThreadPoolExecutor(threads) as pool:
        parts = list(pool.map(function, np.array_split(array, threads)))
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else map(np.concatenate, zip(*parts, strict=True))


def _level(covariances: Array) -> Array:
    """The mean variance, as (..., 1, 1)."""
    return covariances.diagonal(0, -2, -1).mean(-1)[..., None, None] + _TINY


def _shrink(covariances: Array, amount: float) -> Array:
    return (1 - amount) * covariances + amount * _level(covariances) * _beside(
        np.eye(covariances.shape[-1]), covariances
    )


def _distance(covariances: Array, white: Array) -> np.ndarray:
    """The squared Riemannian distance of each matrix from the one that `white` whitens."""
    values = _decomposed(np.linalg.eigvalsh, white @ covariances @ white)
    return np.square(np.log(np.maximum(values, _TINY))).sum(-1)


def mean_covariance(covariances: Array, shrinkage: float) -> Array:
    """Average over the first axis, shape and level apart, so that one huge artefact cannot take over."""
    level, library = _level(covariances), library_of(covariances)
    shape = (covariances / level).mean(0, dtype=float) if library is np else (covariances / level).mean(0)
    return _shrink(shape * library.exp(library.log(level).mean(0)), shrinkage)


def whitener(mean: Array) -> Array:
    values, vectors = _decomposed(np.linalg.eigh, mean)
    roots, vectors = _beside(np.sqrt(np.maximum(values, _TINY)), mean), _beside(vectors, mean)
    return (vectors / roots[..., None, :]) @ vectors.swapaxes(-1, -2)


@dataclass(frozen=True, eq=False)
class Reference:
    """The training trials' mean covariance, (bands, channels, channels), and how far trials stray from it.

    class_distance, trial_distance: (bands,) squared distances of the farthest class's mean and of a typical trial.
    """

    mean: np.ndarray
    class_distance: np.ndarray
    trial_distance: np.ndarray
    shrinkage: float

    @property
    def spread(self) -> float:
        """The first band's typical standard deviation, which alignment brings to 1."""
        return float(np.sqrt(self.mean[0].diagonal().mean()))

    @classmethod
    def fit(cls, covariances: Array, targets: np.ndarray, shrinkage: float) -> tuple["Reference", Array]:
        """From one session's covariances (trials, bands, channels, channels) and class indices; with its whitener."""
        mean, members = (
            mean_covariance(covariances, shrinkage),
            [np.flatnonzero(targets == k) for k in np.unique(targets)],
        )
        white = whitener(mean)
        by_class = library_of(mean).stack([mean_covariance(covariances[index], shrinkage) for index in members])
        some = _shrink(covariances[:: max(1, len(covariances) // 12)], shrinkage)
        distances = _distance(by_class, white).max(0), np.median(_distance(some, white), 0)
        return cls(on_host(mean), *distances, shrinkage), white


class OnlineAlignment:
    """Follows a session from its trials so far, without their labels.

    The reference moves toward their mean only by the share of the distance that neither chance nor a run of one
    class can explain. So a new head or a shifted cap is taken up at once, and twenty left-hand trials in a row are not.
    """

    def __init__(self, reference: Reference) -> None:
        self.reference, self.start, self.count = reference, whitener(reference.mean), 0.0
        self.shape: Array = None
        self.log_level: Array = None

    def _weights(self, n_trials: int, novelty: float) -> tuple[np.ndarray, np.ndarray]:
        """The running mean after each trial, as weights on the mean before and on the trials; and its trial count."""
        weights, counts = np.eye(n_trials + 1), np.zeros(n_trials)
        for i in range(n_trials):
            weight = novelty if self.count else 1.0
            counts[i] = self.count = min(self.count + weight, _MEMORY)
            weights[i + 1] = weights[i] + weight / self.count * (weights[i + 1] - weights[i])
        return weights[1:], counts

    def update(self, covariances: Array, novelty: float = 1.0) -> Array:
        """Take in the next trials' covariances, each new by that share, and return the whitener for each."""
        reference, level, library = self.reference, _level(covariances), library_of(covariances)
        weights, counts = self._weights(len(covariances), novelty)
        weights, mean, start = (_beside(array, covariances) for array in (weights, reference.mean, self.start))

        def running(before: Array, new: Array) -> Array:
            rows = library.concatenate([new[:1] if before is None else before[None], new])
            return (weights @ rows.reshape(len(rows), -1)).reshape(new.shape)

        shapes, logs = running(self.shape, covariances / level), running(self.log_level, library.log(level))
        self.shape, self.log_level = shapes[-1], logs[-1]
        shapes, level, old = _shrink(shapes, reference.shrinkage), library.exp(logs), _level(mean)
        explained = _CLASS_MARGIN * reference.class_distance + reference.trial_distance / counts[:, None]
        moved = np.clip(1 - explained / (_distance(shapes * level, start) + _TINY), 0, 1)
        share = _beside(moved[..., None, None], covariances)
        means = ((1 - share) * mean / old + share * shapes) * old ** (1 - share) * level**share
        whiteners, where = start + 0 * share, np.nonzero(moved)
        if len(where[0]):
            whiteners[where] = whitener(means[where])
        return whiteners
