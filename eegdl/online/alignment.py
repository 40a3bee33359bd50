"""Aligns trials: each band X is whitened as M^(-1/2) X, where M is a mean covariance that may follow the session.

This is a variant of Euclidean alignment (He and Wu 2020); Zanini et al. (2018) recentre covariances in the same way.
He and Wu take the arithmetic mean. Ours is shrunk, averages the trials' levels geometrically, and is taken in each
band. The rule by which `OnlineAlignment` leaves the training mean is our own. `eegdl/references.bib` has the sources.

A covariance C is split into its level, the mean of its variances, and its shape, C / level.

Covariances may be NumPy arrays, as exported models give them, or tensors on any device. They stay where they are; only
the decompositions visit the host, in float64 and in batches. `OnlineAlignment` can also be traced.
"""

import math
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegdl.arrays import Array, Remembering, in_type, inverse_root, is_known, sum_of_squared_logs, surely
from eegdl.online.roots import newton_schulz_roots

_MEMORY_TRIALS = 200.0  # older ones fade from the online mean
_CLASS_MARGIN = 0.5  # how much of one class's own distance from the reference is put down to class imbalance
_TRIALS_FOR_TYPICAL_DISTANCE = 12  # at least so many, evenly spaced, if there are that many
_TINY = 1e-12
_VALUES_PER_BATCH = 1 << 16  # of covariances on the host: so many stay in the cache, and are worth a thread
_MAX_THREADS = 4
_MIN_CHANNELS_FOR_NEWTON_SCHULZ = 16
_MIN_SHRINKAGE_FOR_NEWTON_SCHULZ = 0.005  # under it, float32 loses the weakest directions
_LEAST_SHRINKAGE_IN_A_GRAPH = 1e-5


def _is_tensor(x: Array) -> bool:
    """Whoever made a tensor has imported torch, so it is not imported here."""
    return "torch" in sys.modules and isinstance(x, sys.modules["torch"].Tensor)


def library_of(x: Array) -> Any:
    """Return the module `numpy` or `torch`."""
    return sys.modules["torch"] if _is_tensor(x) else np


def on_host(x: Array) -> Array:
    """Return `x` as a NumPy array of float64."""
    return in_type(x.cpu().numpy() if _is_tensor(x) else x, float)


def on_device_of(other: Array, array: Array) -> Array:
    """Return a NumPy `array` as a float32 tensor on the device of `other`, if that is a tensor."""
    if not _is_tensor(other) or _is_tensor(array):
        return array
    tensor = library_of(other).from_numpy(np.array(array, np.float32))
    return tensor.to(other.device)


def _level(covariances: Array) -> Array:
    """Return the mean variance of each matrix, as (..., 1, 1)."""
    variances = covariances.diagonal(0, -2, -1)
    return variances.mean(-1)[..., None, None] + _TINY


def _shrink(covariances: Array, shrinkage: float) -> Array:
    """Return (1 - shrinkage) C + shrinkage level(C) I for each covariance C, where I is the identity."""
    identity = on_device_of(covariances, np.eye(covariances.shape[-1]))
    return (1 - shrinkage) * covariances + shrinkage * _level(covariances) * identity


def _squared_distance(covariances: Array, whitening: Array) -> Array:
    """Return the squared Riemannian distance of each covariance C from the one that W = `whitening` whitens.

    It is the sum of log(e)² over the eigenvalues e of W C W.
    """
    return sum_of_squared_logs(on_host(whitening @ covariances @ whitening))


def _mean_over_trials(x: Array) -> Array:
    """Return the mean over the first axis: in float64 with NumPy, and in a tensor's own type with torch."""
    if isinstance(x, np.ndarray):
        return x.mean(0, dtype=float)
    return x.mean(0)


def mean_covariance(covariances: Array, shrinkage: float) -> Array:
    """Return the shrunk mean over the first axis of (trials, ..., channels, channels).

    The mean is mean(shapes) exp(mean(log(levels))), so that one huge artefact cannot take over.
    """
    library = library_of(covariances)
    levels = _level(covariances)
    mean_shape = _mean_over_trials(covariances / levels)
    mean_level = library.exp(library.log(levels).mean(0))
    return _shrink(mean_shape * mean_level, shrinkage)


def whitener(mean: Array) -> Array:
    """Return M^(-1/2) = V diag(e)^(-1/2) V' for each matrix M of `mean`, with eigenvalues e and eigenvectors V."""
    eigenvalues, eigenvectors = np.linalg.eigh(on_host(mean))
    roots = on_device_of(mean, np.sqrt(np.maximum(eigenvalues, _TINY)))
    eigenvectors = on_device_of(mean, eigenvectors)
    return (eigenvectors / roots[..., None, :]) @ eigenvectors.swapaxes(-1, -2)


def _newton_schulz_whitener(means: np.ndarray, shrinkage: float) -> np.ndarray:
    """Return `whitener` of matrices that were shrunk by `shrinkage`, to about 3e-5, in half a decomposition's time."""
    n_channels = means.shape[-1]
    trace = n_channels * _level(means)
    _, inverse_roots = newton_schulz_roots((means / trace).astype(np.float32), shrinkage / n_channels)
    return np.asarray(inverse_roots / np.sqrt(trace))


@dataclass(frozen=True, eq=False)
class Reference:
    """The training trials' mean covariance, and how far trials stray from it.

    mean: (bands, channels, channels).
    class_distance: (bands,), the squared Riemannian distance of the farthest class's mean.
    trial_distance: (bands,), that of the median trial.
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
        """Return one session's reference, and the whitener of its mean.

        covariances: (trials, bands, channels, channels). targets: (trials,), class indices.
        """
        mean = mean_covariance(covariances, shrinkage)
        whitening = whitener(mean)

        trials_by_class = [np.flatnonzero(targets == target) for target in np.unique(targets)]
        class_means = [mean_covariance(covariances[index], shrinkage) for index in trials_by_class]
        class_distance = _squared_distance(library_of(mean).stack(class_means), whitening).max(0)

        stride = max(1, len(covariances) // _TRIALS_FOR_TYPICAL_DISTANCE)
        subsample = _shrink(covariances[::stride], shrinkage)
        trial_distance = np.median(_squared_distance(subsample, whitening), 0)
        return cls(on_host(mean), class_distance, trial_distance, shrinkage), whitening


def _running_means(weights: Array, previous_mean: Array, values: Array) -> Array:
    """Return the mean after each of `values` (trials, ...).

    weights: (trials, 1 + trials), on `previous_mean` and on each of the values.
    """
    rows = library_of(values).concatenate([on_device_of(values, previous_mean)[None], values])
    flat_rows = rows.reshape(len(rows), -1)
    return (weights @ flat_rows).reshape(values.shape)


class OnlineAlignment(Remembering):
    """Follows a session from its trials so far, without their labels.

    After n trials with the running mean S, the mean that is whitened lies a share s of the way from the reference R
    to S. In each band,

        s = max(0, 1 - (c / 2 + t / n) / d(R, S)²),

    where d is the Riemannian distance, c is the reference's `class_distance`, and t is its `trial_distance`.
    t / n is the sampling error of S, and c / 2 allows for a run of one class. So a new head or a shifted cap is taken
    up at once, and twenty left-hand trials in a row are not.

    start: the whitener of R. count: n. shape, log_level: their running means, which make up S.
    """

    REMEMBERS = ("count", "shape", "log_level")

    def __init__(self, reference: Reference) -> None:
        self.reference = reference
        self.start = whitener(reference.mean)
        self.count: Array = 0.0
        self.shape: Array = np.zeros(reference.mean.shape, np.float32)
        self.log_level: Array = np.zeros((len(reference.mean), 1, 1), np.float32)

    def _count_trials(self, n_trials: int, novelty: Array) -> tuple[Array, Array]:
        """Advance `count`, and return the weights for `_running_means` and the count after each trial.

        Each trial x moves the mean by (x - mean) novelty / count. A session's first trial counts in full.
        """
        weight_on_each, *trials = np.eye(n_trials + 1)
        weights, counts = [], []
        for trial in trials:
            trial_weight = np.where(self.count > 0, novelty, 1.0)
            self.count = np.minimum(self.count + trial_weight, _MEMORY_TRIALS)
            weight_on_each = weight_on_each + trial_weight / self.count * (trial - weight_on_each)
            weights.append(weight_on_each)
            counts.append(self.count)
        return np.stack(weights), np.stack(counts)

    def _whitener(self, means: Array) -> Array:
        """Return the whiteners of `means` by the quicker method that is accurate enough."""
        shrinkage = self.reference.shrinkage
        is_quicker = isinstance(means, np.ndarray) and means.shape[-1] >= _MIN_CHANNELS_FOR_NEWTON_SCHULZ
        if is_quicker and shrinkage >= _MIN_SHRINKAGE_FOR_NEWTON_SCHULZ:
            return _newton_schulz_whitener(means, shrinkage)
        return whitener(means)

    def _whiteners_after(self, shapes: Array, log_levels: Array, counts: Array) -> Array:
        """Return the whitener for each running mean S, which is of `counts` trials.

        Of R and S, the shapes are mixed as (1 - s) shape(R) + s shape(S), and the levels as level(R)^(1-s) level(S)^s.
        shapes: (trials, bands, channels, channels). log_levels: (trials, bands, 1, 1). counts: (trials,).
        """
        reference = self.reference
        start = on_device_of(shapes, self.start)
        shapes = _shrink(shapes, reference.shrinkage)
        levels = library_of(shapes).exp(log_levels)

        explained = _CLASS_MARGIN * reference.class_distance + reference.trial_distance / counts[:, None]
        observed = _squared_distance(shapes * levels, start) + _TINY
        shares_on_host = np.clip(1 - explained / observed, 0, 1)  # (trials, bands)
        shares = on_device_of(shapes, shares_on_host[..., None, None])

        whiteners = start + 0 * shares  # a copy of `start` for each trial, in NumPy and torch alike
        if surely(~(shares_on_host > 0).any()):
            return whiteners
        reference_mean = on_device_of(shapes, reference.mean)
        reference_level = _level(reference_mean)
        mixed_levels = reference_level ** (1 - shares) * levels**shares
        means = (1 - shares) * mixed_levels / reference_level * reference_mean + shares * mixed_levels * shapes
        if not is_known(shares_on_host):
            return inverse_root(means, max(reference.shrinkage, _LEAST_SHRINKAGE_IN_A_GRAPH) / means.shape[-1])
        moved = np.nonzero(shares_on_host)
        whiteners[moved] = self._whitener(means[moved])
        return whiteners

    def whitener_of_session(self, mean: np.ndarray, n_trials: int) -> np.ndarray:
        """Return the whitener after a whole session with this mean, (bands, channels, channels)."""
        levels = _level(mean[None])
        return np.asarray(self._whiteners_after(mean / levels, np.log(levels), np.array([n_trials]))[0])

    def update(self, covariances: Array, novelty: Array = 1.0) -> Array:
        """Take in the next trials, and return the whitener for each.

        covariances, and the result: (trials, bands, channels, channels).
        novelty: the share of each trial's samples that are new; under 1 for windows that overlap.
        """
        library = library_of(covariances)
        levels = _level(covariances)
        weights, counts = self._count_trials(len(covariances), novelty)
        weights = on_device_of(covariances, weights)
        shapes = _running_means(weights, self.shape, covariances / levels)
        log_levels = _running_means(weights, self.log_level, library.log(levels))
        self.shape = shapes[-1]
        self.log_level = log_levels[-1]

        n_batches = min(len(shapes), math.prod(shapes.shape) // _VALUES_PER_BATCH)
        if not is_known(shapes) or n_batches < 2:
            return self._whiteners_after(shapes, log_levels, counts)
        n_threads = min(_MAX_THREADS, os.cpu_count() or 1)
        with ThreadPoolExecutor(n_threads) as pool:  # LAPACK takes one matrix at a time
            batches = pool.map(
                self._whiteners_after,
                np.array_split(shapes, n_batches),
                np.array_split(log_levels, n_batches),
                np.array_split(counts, n_batches),
            )
            return np.concatenate(list(batches))
