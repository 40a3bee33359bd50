"""Alignment: whitening each band by a mean covariance. NumPy only, so that exported models share it."""

from dataclasses import dataclass

import numpy as np

_MEMORY = 200.0  # trials; older ones fade from the online mean
_CLASS_MARGIN = 0.5  # how much of one class's own distance from the reference is put down to class imbalance
_TINY = 1e-12


def _level(covariances: np.ndarray) -> np.ndarray:
    """The mean variance, as (..., 1, 1)."""
    return np.trace(covariances, axis1=-2, axis2=-1)[..., None, None] / covariances.shape[-1] + _TINY


def _shrink(covariances: np.ndarray, amount: float) -> np.ndarray:
    return (1 - amount) * covariances + amount * _level(covariances) * np.eye(covariances.shape[-1])


def _distance(covariances: np.ndarray, white: np.ndarray) -> np.ndarray:
    """The squared Riemannian distance of each matrix from the one that `white` whitens."""
    values = np.linalg.eigvalsh(white @ covariances @ white)
    return np.square(np.log(np.maximum(values, _TINY))).sum(-1)


def mean_covariance(covariances: np.ndarray, shrinkage: float) -> np.ndarray:
    """Average over the first axis, shape and level apart, so that one huge artefact cannot take over."""
    level = _level(covariances)
    return _shrink((covariances / level).mean(0, dtype=float) * np.exp(np.log(level).mean(0)), shrinkage)


def whitener(mean: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(mean)
    return (vectors / np.sqrt(np.maximum(values, _TINY))[..., None, :]) @ vectors.swapaxes(-1, -2)


@dataclass(frozen=True, eq=False)
class Reference:
    """The training trials' mean covariance, (bands, channels, channels), and how far trials stray from it.

    class_distance, trial_distance: (bands,) squared distances of the farthest class's mean and of a typical trial.
    """

    mean: np.ndarray
    class_distance: np.ndarray
    trial_distance: np.ndarray
    shrinkage: float

    @classmethod
    def fit(cls, covariances: np.ndarray, targets: np.ndarray, shrinkage: float) -> "Reference":
        """From one session's covariances (trials, bands, channels, channels) and class indices."""
        mean = mean_covariance(covariances, shrinkage)
        white = whitener(mean)
        by_class = np.stack([mean_covariance(covariances[targets == k], shrinkage) for k in np.unique(targets)])
        some = _shrink(covariances[:: max(1, len(covariances) // 12)], shrinkage)
        return cls(mean, _distance(by_class, white).max(0), np.median(_distance(some, white), 0), shrinkage)


class OnlineAlignment:
    """Follows a session from its trials so far, without their labels.

    The reference moves toward their mean only by the share of the distance that neither chance nor a run of one
    class can explain. So a new head or a shifted cap is taken up at once, and twenty left-hand trials in a row are not.
    """

    def __init__(self, reference: Reference) -> None:
        self.reference, self.start = reference, whitener(reference.mean)
        self.count, self.shape, self.log_level = 0.0, np.zeros_like(reference.mean), np.zeros((len(self.start), 1, 1))

    def update(self, covariance: np.ndarray, weight: float = 1.0) -> np.ndarray:
        """Take in one trial's covariance, or a part of one, and return the whitener to apply to that trial."""
        reference, level = self.reference, _level(covariance)
        weight = weight if self.count else 1.0
        self.count = min(self.count + weight, _MEMORY)
        self.shape += weight / self.count * (covariance / level - self.shape)
        self.log_level += weight / self.count * (np.log(level) - self.log_level)
        shape, level = _shrink(self.shape, reference.shrinkage), np.exp(self.log_level)
        explained = _CLASS_MARGIN * reference.class_distance + reference.trial_distance / self.count
        share = np.clip(1 - explained / (_distance(shape * level, self.start) + _TINY), 0, 1)[:, None, None]
        old = _level(reference.mean)
        return whitener(((1 - share) * reference.mean / old + share * shape) * old ** (1 - share) * level**share)
