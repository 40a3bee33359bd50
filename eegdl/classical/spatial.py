"""Steps that mix rows: sums, ICA and CSP. All take (trials, rows, samples)."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.decomposition import FastICA

from eegdl.classical.base import Stateless
from eegdl.classical.features import higher_order
from eegdl.functional.covariance import covariance
from eegdl.functional.csp import select_csp


class RowSums(Stateless):
    """Each new row is the sum of a group of rows, which count band by band, and channel by channel within a band."""

    def __init__(self, groups: Sequence[Sequence[int]] = ((0,),)) -> None:
        self.groups = groups

    def transform(self, x: np.ndarray) -> np.ndarray:
        return np.stack([x[:, list(group)].sum(1) for group in self.groups], 1)


class ICA(TransformerMixin, BaseEstimator):
    """Unmix by FastICA and drop the spiky components, as blinks are. CSP would undo an unmixing that dropped none."""

    def __init__(self, kurtosis: float = 10.0, random_state: int = 0) -> None:
        self.kurtosis = kurtosis
        self.random_state = random_state

    def fit(self, x: np.ndarray, y: Any = None) -> Self:
        samples = np.concatenate(list(x), 1).T
        samples = samples[:: max(1, len(samples) // 20_000)]
        rank = int(np.linalg.matrix_rank(samples.T @ samples, rtol=1e-8))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # near-Gaussian components never settle, and need not
            unmixing = FastICA(rank, random_state=self.random_state).fit(samples).components_
        spikiness = higher_order(unmixing @ samples.T)[:, 2]
        self.unmixing_ = unmixing[spikiness <= max(self.kurtosis, np.median(spikiness))]
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return self.unmixing_ @ x


class LogCSP(TransformerMixin, BaseEstimator):
    """The log-variances behind CSP filters."""

    def __init__(self, filters: int = 4, gamma: float = 0.01) -> None:
        self.filters = filters
        self.gamma = gamma

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        covariances = covariance(torch.tensor(x))[:, None]
        targets = torch.tensor(y)
        filters, _ = select_csp(covariances, targets, int(y.max()) + 1, gammas=(self.gamma,), n_filters=self.filters)
        self.filters_ = filters[0].numpy()
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return np.log(np.square(self.filters_ @ x).mean(-1) + 1e-12)


def csp_lda(filters: int = 6) -> Any:
    """The pipeline that `--model sklearn` runs until it is given another."""
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.pipeline import make_pipeline

    return make_pipeline(LogCSP(filters), LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"))
