"""Classify with an extreme learning machine."""

from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.utils import check_random_state

from eegdl.classical.base import ScoringClassifier

_SHARPNESS = 4.0  # turns scores near 0 and 1 into probabilities near 0.02 and 0.98
_INPUT_SPREAD = 2  # the standard deviation of a node's input, for uncorrelated features


class ELMClassifier(ScoringClassifier):
    """The extreme learning machine: a random layer of sigmoid nodes, read out by ridge regression.

    With H as the nodes' outputs and Y as the one-hot labels, the output weights are (H'H + alpha I)^(-1) H'Y. The input
    is standardised first.

    Parameters
    ----------
    n_hidden : int
        The number of nodes.
    alpha : float
        The ridge's penalty.
    random_state : int or numpy.random.RandomState, optional
        For the nodes' weights.

    References
    ----------
    Huang, Zhu and Siew (2006). Extreme learning machine: theory and applications. Neurocomputing 70, 489-501.

    Examples
    --------
    >>> from eegdl.classical import ELMClassifier
    >>> X, y = [[0, 0], [0, 1], [1, 0], [5, 5], [5, 6], [6, 5]], ["a", "a", "a", "b", "b", "b"]
    >>> ELMClassifier(random_state=0).fit(X, y).predict([[1, 1], [6, 6]]).tolist()
    ['a', 'b']
    """

    def __init__(self, n_hidden: int = 20, alpha: float = 1e-2, random_state: Any = None) -> None:
        self.n_hidden = n_hidden
        self.alpha = alpha
        self.random_state = random_state

    def _hidden(self, x: np.ndarray) -> np.ndarray:
        """Return the nodes' outputs, and a last column of ones for the bias."""
        activations = expit(x @ self.weights_ + self.biases_)
        return np.column_stack([activations, np.ones(len(x))])

    def _learn(self, x: np.ndarray, targets: np.ndarray) -> None:
        rng = check_random_state(self.random_state)
        n_features = x.shape[1]
        # The standardisation is folded into the nodes' weights and biases.
        spread = x.std(0)
        self.weights_ = rng.normal(0, _INPUT_SPREAD / np.sqrt(n_features), (n_features, self.n_hidden))
        self.weights_ /= np.where(spread > 0, spread, 1)[:, None]
        self.biases_ = rng.uniform(-1, 1, self.n_hidden) - x.mean(0) @ self.weights_

        hidden = self._hidden(x)
        one_hot = np.eye(targets.max() + 1)[targets]
        penalty = self.alpha * np.eye(self.n_hidden + 1)
        self.output_ = np.linalg.solve(hidden.T @ hidden + penalty, hidden.T @ one_hot)

    def _scores(self, x: np.ndarray) -> np.ndarray:
        return _SHARPNESS * self._hidden(x) @ self.output_
