"""The peers as decoders, so that they get the same trials, band, alignment and channels. Only public names are used."""

import mne
import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC

from benchmarks.tasks import TASKS
from eegdl import Decoder

_BANDS = [(8, 10), (10, 13), (13, 18), (18, 24), (24, 30)]


def delayed(x, order=1, lag=1):
    length = x.shape[-1] - (order - 1) * lag
    return np.concatenate([x[..., k * lag : k * lag + length] for k in range(order)], 1)


def one_band(x, band):
    return np.split(x, len(_BANDS), 1)[band]


def _tangent(function, **options):
    return make_pipeline(FunctionTransformer(function, kw_args=options), Covariances("oas"), TangentSpace())


CLASSICAL = {
    "mne-csp-lda": make_pipeline(mne.decoding.CSP(6, reg="oas"), LinearDiscriminantAnalysis()),
    "pyriemann-tangent": make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression(max_iter=1000)),
    # MOABB's best classical pipeline, with its order and lag chosen on inner folds, from a smaller grid.
    "pyriemann-delayed": GridSearchCV(
        make_pipeline(_tangent(delayed), SVC(kernel="linear")),
        {"pipeline__functiontransformer__kw_args": [{"order": o, "lag": k} for o, k in ((2, 2), (3, 1), (4, 2))]},
        cv=3,
    ),
    "pyriemann-bank": make_pipeline(
        make_union(*(_tangent(one_band, band=k) for k in range(len(_BANDS)))), LogisticRegression(max_iter=1000)
    ),
}
EPOCHS = {
    "EEGNet": dict(zip(TASKS, (100, 100, 200, 80, 100, 150, 150), strict=True)),
    "FBCNet": dict(zip(TASKS, (50, 40, 80, 30, 40, 60, 60), strict=True)),
    "ATCNet": dict(zip(TASKS, (60, 60, 150, 50, 60, 80, 80), strict=True)),
}
OWN_RATE = {"EEGNet": 128, "FBCNet": 250, "ATCNet": 250}  # as `NAME-own`, with the published kernels
NAMES = (*CLASSICAL, *EPOCHS, *(f"{name}-own" for name in OWN_RATE))
SHARED = {"focus": "motor", "filterbank.rate": 62}
_FBCNET = {"n_bands": [(8, 12), (12, 16), (16, 20), (20, 24), (24, 28)]}
# Kernels and pools keep their published length in seconds at the 64-83 Hz to which 8-30 Hz is decimated.
_OPTIONS = {
    "EEGNet": {"kernel_length": 40, "pool1_kernel_size": 3, "pool2_kernel_size": 7},
    "FBCNet": _FBCNET,
    "ATCNet": {"conv_block_kernel_length_1": 21, "conv_block_pool_size_1": 3},
}


def peer(name: str, task: str, n_trials: int, more: dict | None = None) -> Decoder:
    if name in CLASSICAL:
        bank = {"filterbank.bands": _BANDS, "voters.sklearn.bands": "all"} if name == "pyriemann-bank" else {}
        return Decoder(CLASSICAL[name], settings=SHARED | bank | (more or {}))
    is_at_own_rate = name.endswith("-own")
    name = name.removesuffix("-own")
    settings = {
        "voters.network.options": _OPTIONS[name],
        "training.epochs": EPOCHS[name][task],
        "training.batch_size": 32 if n_trials > 100 else 16,
        "training.lr": 0.005 if name == "EEGNet" else 0.003,
    }
    if is_at_own_rate:
        settings |= {
            "filterbank.rate": None,
            "voters.network.rate": OWN_RATE[name],
            "voters.network.standardise": True,
            "voters.network.options": _FBCNET if name == "FBCNet" else {},
        }
    return Decoder(f"braindecode:{name}", settings=SHARED | settings | (more or {}))
