"""Finds the directions in which a recording has no signal, as after ICA, SSP, interpolation or an average reference.

A direction is a weighted sum of the channels. Each channel is first scaled to unit power, so that a weak one is not
taken for an empty direction.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

EMPTY = 1e-3  # of a typical direction's power; even in one trial of real EEG, the weakest has several times as much
_ROUNDING = 1e-9  # of the strongest direction's power
_LEAST_SAMPLES_A_CHANNEL = 10
_INVOLVED = 0.1  # of a channel's even share in an empty direction


class Directions(NamedTuple):
    """The eigenvectors of a scaled covariance, as columns. level: the median power of the live ones."""

    empty: np.ndarray
    live: np.ndarray
    level: float


def _typical_power(ascending: np.ndarray) -> float:
    """Return the eigenvalue two thirds of the way up. Neither a few strong sources nor many empty ones move it."""
    return float(ascending[2 * (len(ascending) - 1) // 3])


def directions(cross_power: np.ndarray, amplitudes: np.ndarray | None = None) -> Directions:
    """Split the directions of (channels, channels), of channels that all have some power.

    amplitudes: those by which the channels are scaled; by default their own.
    """
    if amplitudes is None:
        amplitudes = np.sqrt(cross_power.diagonal())
    powers, vectors = np.linalg.eigh(cross_power / np.outer(amplitudes, amplitudes))
    above_rounding = powers[powers > _ROUNDING * powers[-1]]
    is_empty = powers < EMPTY * _typical_power(above_rounding)
    return Directions(vectors[:, is_empty], vectors[:, ~is_empty], float(np.median(powers[~is_empty])))


def rank(pieces: Sequence[np.ndarray]) -> int | None:
    """Return the number of directions with signal in pieces (channels, samples); None if they are too short to tell.

    Each piece counts alike, so that one artefact hides nothing. Steps between samples are taken, to be rid of drift.
    """
    steps = [np.diff(np.asarray(piece, float)) for piece in pieces]
    n_channels = len(steps[0])
    if sum(step.shape[1] for step in steps) < _LEAST_SAMPLES_A_CHANNEL * n_channels:
        return None
    cross_power = np.zeros((n_channels, n_channels))
    for step in steps:
        if step.any():
            cross_power += step @ step.T / np.sum(step**2)
    has_power = cross_power.diagonal() > 0
    if not has_power.any():
        return 0
    return int(directions(cross_power[np.ix_(has_power, has_power)]).live.shape[1])


def involved(onto_empty: np.ndarray) -> np.ndarray:
    """Mark the channels that have a part in the directions that this matrix projects onto: the others give them."""
    return np.asarray(onto_empty.diagonal() > _INVOLVED / len(onto_empty))
