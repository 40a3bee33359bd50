"""Choosing features or samples, on the training trials."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin

from eegdl.classical.elm import ELMClassifier
from eegdl.classical.spatial import LogCSP
from eegdl.errors import EegdlError
from eegdl.functional.information import mutual_information
from eegdl.optimize.subsets import Choice, best_subsets

_INNER_FOLDS = 3


class BestFeatures(TransformerMixin, BaseEstimator):
    """Keep the `count` features that each, alone, have most mutual information with the label."""

    def __init__(self, count: int = 10) -> None:
        self.count = count

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        features = torch.tensor(x.T)
        information = np.mean([mutual_information(features, torch.tensor(y == k)).numpy() for k in np.unique(y)], 0)
        self.columns_ = np.sort(np.argsort(-information, kind="stable")[: self.count])
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return x[:, self.columns_]


class Search(TransformerMixin, BaseEstimator):
    """Choose columns of (trials, rows, columns) with an optimiser, by an ELM's error on inner folds.

    count: how many to keep. groups: instead, (size, count) for consecutive groups of columns.
    csp: if not 0, all rows keep the same columns, and this many CSP filters come before the ELM.
    """

    def __init__(
        self,
        count: int = 100,
        groups: Sequence[Sequence[int]] | None = None,
        csp: int = 0,
        optimizer: str = "bga",
        members: int = 20,
        generations: int = 20,
        random_state: int = 0,
    ) -> None:
        self.count = count
        self.groups = groups
        self.csp = csp
        self.optimizer = optimizer
        self.members = members
        self.generations = generations
        self.random_state = random_state

    def _error(self, x: np.ndarray, y: np.ndarray, fold: np.ndarray) -> float:
        error = 0.0
        for held in (fold == k for k in range(_INNER_FOLDS)):
            features = LogCSP(self.csp).fit(x[~held], y[~held]).transform(x) if self.csp else x.reshape(len(x), -1)
            elm = ELMClassifier(random_state=self.random_state)
            elm._learn(features[~held], y[~held])
            error += np.sum(elm._scores(features[held]).argmax(1) != y[held])
        return error / len(y)

    def fit(self, x: np.ndarray, y: np.ndarray, blocks: np.ndarray | None = None) -> Self:
        """blocks: trials with one number stay in one inner fold."""
        groups = [(size, count) for size, count in self.groups or [(x.shape[-1], self.count)]]
        if sum(size for size, _ in groups) != x.shape[-1] or any(not 0 < count <= size for size, count in groups):
            raise EegdlError(f"Cannot select (size, count) = {groups} from the {x.shape[-1]} values that each row has.")
        starts = np.cumsum([0, *(size for size, _ in groups)])
        rows = 1 if self.csp else x.shape[1]
        _, firsts, block = np.unique(
            np.arange(len(y)) if blocks is None else blocks, return_index=True, return_inverse=True
        )
        fold = np.argsort(np.argsort(y[firsts], kind="stable"))[block] % _INNER_FOLDS

        def columns(choice: Choice) -> np.ndarray:
            return np.concatenate([starts[i % len(groups)] + np.array(part) for i, part in enumerate(choice)]).reshape(
                1, rows, -1
            )

        def cost(choice: Choice) -> float:
            return self._error(np.take_along_axis(x, columns(choice), -1), y, fold)

        budget = {"members": self.members, "generations": self.generations, "seed": self.random_state}
        self.columns_ = columns(best_subsets(cost, groups * rows, optimizer=self.optimizer, **budget))
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return np.take_along_axis(x, self.columns_, -1)
