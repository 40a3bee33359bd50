"""The bond graph classifier (Naebi and Feng 2023, section 2.3)."""

from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from eegdl.classical.base import ScoringClassifier

_TINY = 1e-12


def _without_noise(x: np.ndarray, targets: np.ndarray, neighbours: int) -> np.ndarray:
    """Mark the points that most of their neighbours agree with, and all of a class that would otherwise vanish."""
    distances = cdist(x, x) + np.diag(np.full(len(x), np.inf))
    nearest = distances.argsort(1, kind="stable")[:, : min(neighbours, len(x) - 1)]
    keep = 2 * (targets[nearest] == targets[:, None]).sum(1) >= nearest.shape[1]
    return keep | ~np.isin(targets, targets[keep])


def _radii(x: np.ndarray) -> np.ndarray:
    """An inner node's ball reaches its farthest neighbour in the minimum spanning tree; a leaf is a point."""
    tree = minimum_spanning_tree(cdist(x, x) + 1e-6).toarray()  # the offset keeps equal points connected
    edges = np.maximum(tree, tree.T)
    return np.where((edges > 0).sum(1) > 1, edges.max(1), 0.0)


class BondGraphClassifier(ScoringClassifier):
    """Covers each class with balls along its minimum spanning tree, and puts the border midway between the balls.

    Parameters
    ----------
    linear : bool
        Take one plane for each pair of classes, through their boundary points, in place of the piecewise border.
    neighbours : int
        A point is dropped as noise if most of its so many nearest neighbours are of another class. 0 keeps all.

    References
    ----------
    Naebi and Feng (2023). Performance of lip-sync instead of speech imagery, new combination signals, supplement bond
    graph classifier and deep formula detection. doi:10.20944/preprints202308.0528.v1.

    Examples
    --------
    >>> from eegdl.classical import BondGraphClassifier
    >>> X, y = [[0, 0], [0, 1], [1, 0], [5, 5], [5, 6], [6, 5]], ["a", "a", "a", "b", "b", "b"]
    >>> BondGraphClassifier(neighbours=2).fit(X, y).predict([[1, 1], [6, 6]]).tolist()
    ['a', 'b']
    """

    def __init__(self, linear: bool = False, neighbours: int = 5) -> None:
        self.linear = linear
        self.neighbours = neighbours

    def _learn(self, x: np.ndarray, targets: np.ndarray) -> None:
        keep = _without_noise(x, targets, self.neighbours)
        self.centres_ = x[keep]
        self.owners_ = targets[keep]
        self.radii_ = np.zeros(keep.sum())
        for k in range(len(self.classes_)):
            self.radii_[self.owners_ == k] = _radii(self.centres_[self.owners_ == k])
        distances = np.where(self.owners_[:, None] != self.owners_, cdist(self.centres_, self.centres_), np.inf)
        # A ball that overlaps another class's splits: its centre stays as a point, as its neighbours already are.
        self.radii_[(distances <= self.radii_[:, None] + self.radii_).any(1)] = 0
        gaps = distances - self.radii_[:, None] - self.radii_
        self.scale_ = float(np.median(gaps.min(1))) / 2 + _TINY
        if self.linear:
            pairs = combinations(range(len(self.classes_)), 2)
            self.planes_ = np.array([self._plane(gaps, first, second) for first, second in pairs])

    def _plane(self, gaps: np.ndarray, first: int, second: int) -> np.ndarray:
        """Each ball faces its nearest opponent; the nearer half of those pairs give the boundary points."""
        a = np.flatnonzero(self.owners_ == first)
        b = np.flatnonzero(self.owners_ == second)
        between = gaps[np.ix_(a, b)]
        a = np.r_[a, a[between.argmin(0)]]
        b = np.r_[b[between.argmin(1)], b]
        near = gaps[a, b] <= np.median(gaps[a, b])
        a = a[near]
        b = b[near]
        directions = self.centres_[b] - self.centres_[a]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + _TINY
        boundary = self.centres_[a] + directions * (self.radii_[a] + gaps[a, b] / 2)[:, None]
        normal = directions.mean(0) / (np.linalg.norm(directions.mean(0)) + _TINY)
        return np.r_[normal, -np.median(boundary @ normal)]

    def _scores(self, x: np.ndarray) -> np.ndarray:
        n_classes = len(self.classes_)
        if not self.linear:
            outside = cdist(x, self.centres_) - self.radii_
            return -np.stack([outside[:, self.owners_ == k].min(1) for k in range(n_classes)], 1) / self.scale_
        margins = np.full((len(x), n_classes), np.inf)
        for plane, (first, second) in zip(self.planes_, combinations(range(n_classes), 2), strict=True):
            side = x @ plane[:-1] + plane[-1]
            margins[:, first], margins[:, second] = (
                np.minimum(margins[:, first], -side),
                np.minimum(margins[:, second], side),
            )
        return margins / self.scale_
