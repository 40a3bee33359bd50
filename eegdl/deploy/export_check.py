"""Measures how far an exported file's answers differ from those of its model."""

from pathlib import Path

import numpy as np

from eegdl.decoder.model import Model
from eegdl.deploy.runtime import Export, open_export
from eegdl.online.alignment import on_host, whitener
from eegdl.training.arithmetic import without_tf32

_OTHER_ALIGNMENT = 1.2  # times the stored one


def _mean_trace(covariances: np.ndarray) -> np.floating:
    """Return the mean over the bands of the traces of (bands, channels, channels)."""
    return covariances.trace(0, 1, 2).mean()


def probe_trials(model: Model, n_trials: int) -> np.ndarray:
    """Return noise, (trials, channels, samples) in volts, with the training data's covariance and power.

    The model is undecided on it, so that a fault shows in the probabilities.
    """
    signal = model.info.signal
    training_mean = model.info.reference.mean
    shape = (n_trials, len(signal.channels), signal.n_samples)
    white_noise = np.random.default_rng(0).standard_normal(shape) * signal.amplitude
    mixing = np.linalg.inv(whitener(training_mean[0]))
    eeg = (mixing @ white_noise).astype(np.float32)
    noise_mean = on_host(model.covariances(model.filter(eeg))).mean(0)
    power_ratio = _mean_trace(training_mean) / _mean_trace(noise_mean)
    return eeg * np.float32(np.sqrt(power_ratio))


@without_tf32()
def largest_difference(model: Model, path: Path, probe: np.ndarray) -> float:
    """Return the largest difference between `model` and its export at `path` on the trials `probe`; NaN if any is.

    Probabilities are compared for one trial and for several, and under another alignment than the stored one.
    Covariances are compared relative to their largest entry.
    """
    exported = open_export(path)
    assert isinstance(exported, Export)
    stored_alignment = whitener(model.info.reference.mean).astype(np.float32)
    other_alignment = _OTHER_ALIGNMENT * stored_alignment

    def vote_difference(probabilities: np.ndarray, eeg: np.ndarray, alignment: np.ndarray) -> np.floating:
        return np.abs(probabilities - model.vote(model.filter(eeg), alignment)).max()

    differences = [
        vote_difference(exported.run(probe[:1]), probe[:1], stored_alignment),
        vote_difference(exported.run(probe), probe, stored_alignment),
        vote_difference(exported.run(probe, other_alignment), probe, other_alignment),
    ]
    covariances = on_host(model.covariances(model.filter(probe)))
    differences.append(np.abs(exported.covariances(probe) - covariances).max() / np.abs(covariances).max())
    return float(np.max(differences))
