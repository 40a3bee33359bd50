"""Mix the rows of trials (trials, rows, samples), by sums, ICA or CSP."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.decomposition import FastICA

from eegdl.classical.base import Stateless
from eegdl.classical.features import higher_order
from eegdl.functional.covariance import TINY, covariance
from eegdl.functional.csp import select_csp

_ICA_SAMPLES = 20_000  # longer data is thinned out, to no fewer samples than this
_RANK_TOLERANCE = 1e-8  # relative to the largest eigenvalue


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
        samples = np.concatenate(list(x), 1).T  # (trials * samples, rows)
        stride = max(1, len(samples) // _ICA_SAMPLES)
        samples = samples[::stride]
        rank = int(np.linalg.matrix_rank(samples.T @ samples, rtol=_RANK_TOLERANCE))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # near-Gaussian components never settle, and need not
            unmixing = FastICA(rank, random_state=self.random_state).fit(samples).components_
        _, _, excess_kurtosis = higher_order(unmixing @ samples.T).T
        limit = max(self.kurtosis, np.median(excess_kurtosis))  # so that at least half of the components stay
        self.unmixing_ = unmixing[excess_kurtosis <= limit]
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return self.unmixing_ @ x


class LogCSP(TransformerMixin, BaseEstimator):
    """Turn each trial into the logarithms of its variances behind CSP filters (Blankertz et al. 2008).

    Its labels are class indices.
    """

    def __init__(self, filters: int = 4, gamma: float = 0.01) -> None:
        self.filters = filters
        self.gamma = gamma

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        covariances = covariance(torch.tensor(x))[:, None]  # as one band
        targets = torch.tensor(y)
        n_classes = int(y.max()) + 1
        filters, _ = select_csp(covariances, targets, n_classes, gammas=(self.gamma,), n_filters=self.filters)
        self.filters_ = filters[0].numpy()
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        variances = np.square(self.filters_ @ x).mean(-1)
        return np.log(variances + TINY)


def csp_lda(filters: int = 6) -> Any:
    """Return the pipeline that `--model sklearn` runs until it is given another."""
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.pipeline import make_pipeline

    return make_pipeline(LogCSP(filters), LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"))
