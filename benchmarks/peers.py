"""The peers, behind eegdl's own front end, so that they get the same trials, band, alignment and channels."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from eegdl.data.trials import Trials
from eegdl.decoder.catalog import load_config
from eegdl.decoder.config import Config
from eegdl.decoder.lessons import make_lesson
from eegdl.decoder.model import Model, as_tensor, build_pipeline
from eegdl.decoder.predictor import Card
from eegdl.decoder.signal import Signal

CLASSICAL = ("mne-csp-lda", "pyriemann-tangent")
EPOCHS = {
    "EEGNet": {"graz-2b": 100, "graz-2a": 100, "graz-2003": 200, "physionet-new": 80, "physionet-4": 100},
    "FBCNet": {"graz-2b": 50, "graz-2a": 40, "graz-2003": 80, "physionet-new": 30, "physionet-4": 40},
    "ATCNet": {"graz-2b": 60, "graz-2a": 60, "graz-2003": 150, "physionet-new": 50, "physionet-4": 60},
}
SHARED = {"focus": "motor", "filterbank.rate": 62}
# Kernels and pools keep their published length in seconds at the 64-83 Hz to which 8-30 Hz is decimated.
_OPTIONS = {
    "EEGNet": {"kernel_length": 40, "pool1_kernel_size": 3, "pool2_kernel_size": 7},
    "FBCNet": {"n_bands": [(8, 12), (12, 16), (16, 20), (20, 24), (24, 28)]},
    "ATCNet": {"conv_block_kernel_length_1": 21, "conv_block_pool_size_1": 3},
}


def network_config(name: str, task: str, n_trials: int) -> Config:
    settings = {
        "network.options": _OPTIONS[name],
        "training.epochs": EPOCHS[name][task],
        "training.batch_size": 32 if n_trials > 100 else 16,
        "training.lr": 0.005 if name == "EEGNet" else 0.003,
    }
    return load_config(f"braindecode:{name}", settings=SHARED | settings)


@dataclass(eq=False)
class _Classical(Model):
    estimator: Any = None

    def probabilities(self, eeg: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
        front = self.pipeline.front
        aligned = front.align(front(as_tensor(eeg)), as_tensor(whiteners))
        return self.estimator.predict_proba(aligned[:, 0].double().numpy())


def fit_classical(name: str, trials: Trials) -> Model:
    config, signal = load_config("tangent-space", settings=SHARED), Signal.of(trials)
    pipeline = build_pipeline(config, signal)
    lesson, reference = make_lesson(pipeline.front, trials, config.align.shrinkage, by_session=True)
    if name == "mne-csp-lda":
        estimator = make_pipeline(mne.decoding.CSP(6, reg="oas"), LinearDiscriminantAnalysis())
    else:
        estimator = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression(max_iter=1000))
    with mne.use_log_level("error"):
        estimator.fit(lesson.x[:, 0].double().numpy(), trials.targets)
    return _Classical(config, Card(name, signal, reference, "online", None), pipeline, estimator=estimator)
