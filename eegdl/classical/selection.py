"""Select features or samples, on the training trials."""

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
        information_by_class = []  # of each class against the rest
        for label in np.unique(y):
            information_by_class.append(mutual_information(features, torch.tensor(y == label)).numpy())
        information = np.mean(information_by_class, 0)
        best_first = np.argsort(-information, kind="stable")
        self.columns_ = np.sort(best_first[: self.count])
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return x[:, self.columns_]


def _inner_folds(y: np.ndarray, blocks: np.ndarray | None) -> np.ndarray:
    """Return each trial's fold. The blocks are sorted by their first trial's class, and dealt to the folds in turn."""
    if blocks is None:
        blocks = np.arange(len(y))
    _, first_trials, block_of_trial = np.unique(blocks, return_index=True, return_inverse=True)
    blocks_by_class = np.argsort(y[first_trials], kind="stable")
    rank_of_block = np.argsort(blocks_by_class)
    return rank_of_block[block_of_trial] % _INNER_FOLDS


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

    def _cross_validated_error(self, x: np.ndarray, y: np.ndarray, folds: np.ndarray) -> float:
        """Return the share of the trials that an ELM gets wrong, when it is trained on the other folds."""
        n_wrong = 0.0
        for fold in range(_INNER_FOLDS):
            is_test = folds == fold
            is_train = ~is_test
            if self.csp:
                features = LogCSP(self.csp).fit(x[is_train], y[is_train]).transform(x)
            else:
                features = x.reshape(len(x), -1)
            elm = ELMClassifier(random_state=self.random_state)
            elm._learn(features[is_train], y[is_train])
            predicted = elm._scores(features[is_test]).argmax(1)
            n_wrong += np.sum(predicted != y[is_test])
        return n_wrong / len(y)

    def _checked_groups(self, n_columns: int) -> list[tuple[int, int]]:
        """Return each group's (size, count). Without `groups`, all columns form one."""
        groups = [(size, count) for size, count in self.groups or [(n_columns, self.count)]]
        covers_all_columns = sum(size for size, _ in groups) == n_columns
        if not covers_all_columns or not all(0 < count <= size for size, count in groups):
            raise EegdlError(f"Cannot select (size, count) = {groups} from the {n_columns} values that each row has.")
        return groups

    def fit(self, x: np.ndarray, y: np.ndarray, blocks: np.ndarray | None = None) -> Self:
        """Search for the best columns. Trials with the same number in `blocks` stay in one inner fold."""
        groups = self._checked_groups(x.shape[-1])
        group_starts = np.cumsum([0, *(size for size, _ in groups)])
        n_searched_rows = 1 if self.csp else x.shape[1]
        folds = _inner_folds(y, blocks)

        def columns_of(choice: Choice) -> np.ndarray:
            """Turn the subsets, which run through the groups of one row after another, into (1, rows, columns)."""
            columns = []
            for index, subset in enumerate(choice):
                columns.append(group_starts[index % len(groups)] + np.array(subset))
            return np.concatenate(columns).reshape(1, n_searched_rows, -1)

        def cost(choice: Choice) -> float:
            selected = np.take_along_axis(x, columns_of(choice), -1)
            return self._cross_validated_error(selected, y, folds)

        best = best_subsets(
            cost,
            groups * n_searched_rows,
            optimizer=self.optimizer,
            members=self.members,
            generations=self.generations,
            seed=self.random_state,
        )
        self.columns_ = columns_of(best)
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return np.take_along_axis(x, self.columns_, -1)
