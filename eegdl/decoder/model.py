"""A fitted model."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from eegdl.decoder.config import Config
from eegdl.decoder.pipeline import Pipeline
from eegdl.decoder.predictor import Card, Predictor
from eegdl.decoder.signal import Signal
from eegdl.functional.covariance import covariance


def build_pipeline(config: Config, signal: Signal) -> Pipeline:
    """Initialise from the config's seed, leaving the caller's random state alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        return Pipeline(config, signal).eval()


def as_tensor(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.require(array, np.float32, ["C", "W"]))


@dataclass(eq=False)
class Model(Predictor):
    """`findings` holds plain values from training, such as the learning curve, for the report."""

    config: Config
    card: Card
    pipeline: Pipeline
    findings: dict[str, Any] = field(default_factory=dict)

    @torch.no_grad()
    def covariances(self, eeg: np.ndarray) -> np.ndarray:
        return covariance(self.pipeline.front(as_tensor(eeg))).numpy()

    @torch.no_grad()
    def probabilities(self, eeg: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
        return np.asarray(self.pipeline(as_tensor(eeg), as_tensor(whiteners)).numpy())

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickled as its file's content, as torch refuses to pickle the constrained layers of EEGNet and others."""
        from eegdl.decoder.model_file import pack, unpack

        return unpack, (pack(self), Path("a pickled model"))
