"""The peers as decoders, so that they get the same trials, band, alignment and channels. Only public names are used."""

import mne
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from eegdl import Decoder

CLASSICAL = {
    "mne-csp-lda": make_pipeline(mne.decoding.CSP(6, reg="oas"), LinearDiscriminantAnalysis()),
    "pyriemann-tangent": make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression(max_iter=1000)),
}
EPOCHS = {
    "EEGNet": {"graz-2b": 100, "graz-2a": 100, "graz-2003": 200, "physionet-new": 80, "physionet-4": 100},
    "FBCNet": {"graz-2b": 50, "graz-2a": 40, "graz-2003": 80, "physionet-new": 30, "physionet-4": 40},
    "ATCNet": {"graz-2b": 60, "graz-2a": 60, "graz-2003": 150, "physionet-new": 50, "physionet-4": 60},
}
NAMES = (*CLASSICAL, *EPOCHS)
SHARED = {"focus": "motor", "filterbank.rate": 62}
# Kernels and pools keep their published length in seconds at the 64-83 Hz to which 8-30 Hz is decimated.
_OPTIONS = {
    "EEGNet": {"kernel_length": 40, "pool1_kernel_size": 3, "pool2_kernel_size": 7},
    "FBCNet": {"n_bands": [(8, 12), (12, 16), (16, 20), (20, 24), (24, 28)]},
    "ATCNet": {"conv_block_kernel_length_1": 21, "conv_block_pool_size_1": 3},
}


def peer(name: str, task: str, n_trials: int, more: dict | None = None) -> Decoder:
    if name in CLASSICAL:
        return Decoder(CLASSICAL[name], settings=SHARED | (more or {}))
    settings = {
        "voters.network.options": _OPTIONS[name],
        "training.epochs": EPOCHS[name][task],
        "training.batch_size": 32 if n_trials > 100 else 16,
        "training.lr": 0.005 if name == "EEGNet" else 0.003,
    }
    return Decoder(f"braindecode:{name}", settings=SHARED | settings | (more or {}))
