"""Give the classifiers and transformers the parts of scikit-learn's interface that they share."""

from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data


class ScoringClassifier(ClassifierMixin, BaseEstimator):
    """A classifier that only has to say how it learns, and how it scores each class."""

    def _learn(self, x: np.ndarray, targets: np.ndarray) -> None:
        """Fit to features (samples, features) and their class indices (samples,)."""
        raise NotImplementedError

    def _scores(self, x: np.ndarray) -> np.ndarray:
        """Return logits (samples, classes)."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from labelled features.

        Parameters
        ----------
        X : array, shape (n_samples, n_features)
            The features.
        y : array, shape (n_samples,)
            Their classes.

        Returns
        -------
        ScoringClassifier
            This classifier.

        Raises
        ------
        ValueError
            If `y` has only one class, or `X` holds NaN.
        """
        X, y = validate_data(self, X, y, dtype=float)
        check_classification_targets(y)
        self.classes_, targets = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("Training needs at least two classes, but y has one class.")
        self._learn(X, targets)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the softmax of each class's score.

        Parameters
        ----------
        X : array, shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray, shape (n_samples, n_classes)
            In the order of `classes_`.
        """
        check_is_fitted(self)
        return softmax(self._scores(validate_data(self, X, dtype=float, reset=False)), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """Return the class with the highest score.

        Parameters
        ----------
        X : array, shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray, shape (n_samples,)
            The classes.
        """
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]


class Stateless(TransformerMixin, BaseEstimator):
    """A transformer with nothing to learn."""

    def fit(self, x: np.ndarray, y: Any = None) -> Self:
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True


class Flatten(Stateless):
    """Turn each trial into one vector of features."""

    def transform(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(len(x), -1)
