"""What a model file and its exports have in common."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from eegdl.data.trials import Trials
from eegdl.online.alignment import Array, library_of, mean_covariance, on_host
from eegdl.online.info import ModelInfo

CHUNK = 32  # trials at once


class Predictor(ABC):
    """Prediction is in two steps, because alignment between them depends on the trials before."""

    info: ModelInfo

    @abstractmethod
    def filter(self, eeg: np.ndarray) -> Any:
        """Take (trials, channels, samples) in volts, and return whatever the two methods below need of them."""

    @abstractmethod
    def covariances(self, filtered: Any) -> Array:
        """Unaligned, as (trials, bands, channels, channels)."""

    @abstractmethod
    def vote(self, filtered: Any, whiteners: Array) -> np.ndarray:
        """With one whitener (bands, channels, channels), or one for each trial, return (trials, classes)."""

    def session_mean(self, eeg: np.ndarray) -> np.ndarray:
        parts = [self.covariances(self.filter(eeg[i : i + CHUNK])) for i in range(0, len(eeg), CHUNK)]
        return on_host(mean_covariance(library_of(parts[0]).concatenate(parts), self.info.reference.shrinkage))

    def predict_proba(self, trials: Trials, align: str | None = None) -> np.ndarray:
        """Each session starts afresh from the training reference, so a call never depends on the one before."""
        from eegdl.online.decoder import predict_trials

        return predict_trials(self, trials, align)
