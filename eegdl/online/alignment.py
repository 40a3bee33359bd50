"""Alignment: whitening each band by a mean covariance.

Covariances may be NumPy arrays, as exported models give them, or tensors on any device. They stay where they are; only
the decompositions visit the host, in float64 and in batches.
"""

import math
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

Array = Any  # a NumPy array or a torch tensor
_MEMORY = 200.0  # trials; older ones fade from the online mean
_CLASS_MARGIN = 0.5  # how much of one class's own distance from the reference is put down to class imbalance
_TINY = 1e-12
_VALUES_AT_ONCE = 1 << 16  # of covariances on the host: so many stay in the cache, and are worth a thread
_LEAST_CHANNELS_FOR_PRODUCTS = 16
_LEAST_SHRINKAGE_FOR_PRODUCTS = 0.005  # under it, float32 loses the weakest directions


def library_of(x: Array) -> Any:
    return np if isinstance(x, np.ndarray) else sys.modules["torch"]


def on_host(x: Array) -> np.ndarray:
    return np.asarray(x if isinstance(x, np.ndarray) else x.cpu().numpy(), float)


def _beside(array: np.ndarray, x: Array) -> Array:
    return array if isinstance(x, np.ndarray) else library_of(x).from_numpy(np.array(array, np.float32)).to(x.device)


def _level(covariances: Array) -> Array:
    """The mean variance, as (..., 1, 1)."""
    return covariances.diagonal(0, -2, -1).mean(-1)[..., None, None] + _TINY


def _shrink(covariances: Array, amount: float) -> Array:
    return (1 - amount) * covariances + amount * _level(covariances) * _beside(
        np.eye(covariances.shape[-1]), covariances
    )


def _distance(covariances: Array, white: Array) -> np.ndarray:
    """The squared Riemannian distance of each matrix from the one that `white` whitens."""
    values = np.linalg.eigvalsh(on_host(white @ covariances @ white))
    return np.square(np.log(np.maximum(values, _TINY))).sum(-1)


def mean_covariance(covariances: Array, shrinkage: float) -> Array:
    """Average over the first axis, shape and level apart, so that one huge artefact cannot take over."""
    level = _level(covariances)
    library = library_of(covariances)
    shape = (covariances / level).mean(0, dtype=float) if library is np else (covariances / level).mean(0)
    return _shrink(shape * library.exp(library.log(level).mean(0)), shrinkage)


def whitener(mean: Array) -> Array:
    values, vectors = np.linalg.eigh(on_host(mean))
    roots = _beside(np.sqrt(np.maximum(values, _TINY)), mean)
    vectors = _beside(vectors, mean)
    return (vectors / roots[..., None, :]) @ vectors.swapaxes(-1, -2)


def _whitener_by_products(means: np.ndarray, shrinkage: float) -> np.ndarray:
    """`whitener` of matrices that were shrunk by so much, to about 3e-5, in half the time of a decomposition.

    This is the Newton-Schulz iteration, in which `root` and `inverse` tend to the square root and its inverse.
    Each step is stretched to bring the smallest eigenvalue that shrinkage allows as near to 1 as the largest.
    """
    size = means.shape[-1]
    trace = size * _level(means)
    eye = np.eye(size, dtype=np.float32)
    root = (means / trace).astype(np.float32)
    inverse = None
    least = math.sqrt(shrinkage / size)  # a bound on the square roots of the eigenvalues of `inverse @ root`
    while True:
        stretch = math.sqrt(3 / (1 + least + least**2))
        step = -0.5 * stretch**3 * (root if inverse is None else inverse @ root)
        step += 1.5 * stretch * eye
        inverse = step if inverse is None else step @ inverse
        least *= 1.5 * stretch - 0.5 * stretch**3 * least**2
        if least > 1 - 1e-5:
            return np.asarray(inverse / np.sqrt(trace))
        root = root @ step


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
        mean = mean_covariance(covariances, shrinkage)
        members = [np.flatnonzero(targets == k) for k in np.unique(targets)]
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
        self.reference = reference
        self.start = whitener(reference.mean)
        self.count = 0.0
        self.shape: Array = None
        self.log_level: Array = None

    def _weights(self, n_trials: int, novelty: float) -> tuple[np.ndarray, np.ndarray]:
        """The running mean after each trial, as weights on the mean before and on the trials; and its trial count."""
        weights = np.eye(n_trials + 1)
        counts = np.zeros(n_trials)
        for i in range(n_trials):
            weight = novelty if self.count else 1.0
            counts[i] = self.count = min(self.count + weight, _MEMORY)
            weights[i + 1] = weights[i] + weight / self.count * (weights[i + 1] - weights[i])
        return weights[1:], counts

    def _whitener(self, means: Array) -> Array:
        shrinkage = self.reference.shrinkage
        is_worth_it = isinstance(means, np.ndarray) and means.shape[-1] >= _LEAST_CHANNELS_FOR_PRODUCTS
        if is_worth_it and shrinkage >= _LEAST_SHRINKAGE_FOR_PRODUCTS:
            return _whitener_by_products(means, shrinkage)
        return whitener(means)

    def _moved_toward(self, shapes: Array, log_levels: Array, counts: np.ndarray) -> Array:
        """Return the whiteners after the running means of so many trials, each given as a shape and a level."""
        reference = self.reference
        start = _beside(self.start, shapes)
        shapes = _shrink(shapes, reference.shrinkage)
        levels = library_of(shapes).exp(log_levels)
        explained = _CLASS_MARGIN * reference.class_distance + reference.trial_distance / counts[:, None]
        moved = np.clip(1 - explained / (_distance(shapes * levels, start) + _TINY), 0, 1)
        share = _beside(moved[..., None, None], shapes)
        whiteners = start + 0 * share
        where = np.nonzero(moved)
        if len(where[0]):
            mean = _beside(reference.mean, shapes)
            old_level = _level(mean)
            new_levels = old_level ** (1 - share) * levels**share
            means = (1 - share) * new_levels / old_level * mean + share * new_levels * shapes
            whiteners[where] = self._whitener(means[where])
        return whiteners

    def update(self, covariances: Array, novelty: float = 1.0) -> Array:
        """Take in the next trials' covariances, each new by that share, and return the whitener for each."""
        library = library_of(covariances)
        level = _level(covariances)
        weights, counts = self._weights(len(covariances), novelty)
        weights = _beside(weights, covariances)

        def running(before: Array, new: Array) -> Array:
            rows = library.concatenate([new[:1] if before is None else before[None], new])
            return (weights @ rows.reshape(len(rows), -1)).reshape(new.shape)

        shapes = running(self.shape, covariances / level)
        log_levels = running(self.log_level, library.log(level))
        self.shape = shapes[-1]
        self.log_level = log_levels[-1]
        n_parts = min(len(shapes), math.prod(shapes.shape) // _VALUES_AT_ONCE)
        if library is not np or n_parts < 2:
            return self._moved_toward(shapes, log_levels, counts)
        parts = (np.array_split(array, n_parts) for array in (shapes, log_levels, counts))
        with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:  # LAPACK takes one matrix at a time
            return np.concatenate(list(pool.map(self._moved_toward, *parts)))
