"""Classify by balls along each class's minimum spanning tree: the bond graph classifier.

See Naebi and Feng (2023), section 2.3.
"""

from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from eegdl.classical.base import ScoringClassifier

_TINY = 1e-12
_EDGE_OFFSET = 1e-6  # keeps equal points connected, as a distance of 0 counts as no edge


def _without_noise(x: np.ndarray, targets: np.ndarray, neighbours: int) -> np.ndarray:
    """Mark the points that most of their neighbours agree with, and all of a class that would otherwise vanish."""
    distances = cdist(x, x)
    np.fill_diagonal(distances, np.inf)
    nearest = distances.argsort(1, kind="stable")[:, : min(neighbours, len(x) - 1)]
    n_agreeing = (targets[nearest] == targets[:, None]).sum(1)
    is_supported = 2 * n_agreeing >= nearest.shape[1]
    class_would_vanish = ~np.isin(targets, targets[is_supported])
    return is_supported | class_would_vanish


def _radii(x: np.ndarray) -> np.ndarray:
    """Return each point's radius in their minimum spanning tree: an inner node's longest edge, and 0 for a leaf."""
    tree = minimum_spanning_tree(cdist(x, x) + _EDGE_OFFSET).toarray()
    edge_lengths = np.maximum(tree, tree.T)
    is_inner = (edge_lengths > 0).sum(1) > 1
    return np.where(is_inner, edge_lengths.max(1), 0.0)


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
        is_kept = _without_noise(x, targets, self.neighbours)
        self.centres_ = x[is_kept]
        self.owners_ = targets[is_kept]  # each ball's class
        self.radii_ = np.zeros(is_kept.sum())
        for target in range(len(self.classes_)):
            in_class = self.owners_ == target
            self.radii_[in_class] = _radii(self.centres_[in_class])

        are_opponents = self.owners_[:, None] != self.owners_
        distances = np.where(are_opponents, cdist(self.centres_, self.centres_), np.inf)
        # A ball that overlaps another class's splits: its centre stays as a point, as its neighbours already are.
        overlaps = (distances <= self.radii_[:, None] + self.radii_).any(1)
        self.radii_[overlaps] = 0

        gaps = distances - self.radii_[:, None] - self.radii_  # between the surfaces of opponents
        self.scale_ = float(np.median(gaps.min(1))) / 2 + _TINY  # the distance that counts as one logit
        if self.linear:
            self.planes_ = np.array([self._plane(gaps, first, second) for first, second in self._class_pairs()])

    def _class_pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.classes_)), 2))

    def _facing_balls(self, gaps: np.ndarray, first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
        """Pair each ball of two classes with its nearest opponent, and return the nearer half of those pairs.

        Returns each pair's ball of the first class, and each pair's ball of the second.
        """
        first_balls = np.flatnonzero(self.owners_ == first)
        second_balls = np.flatnonzero(self.owners_ == second)
        gaps_between = gaps[np.ix_(first_balls, second_balls)]
        starts = np.concatenate([first_balls, first_balls[gaps_between.argmin(0)]])
        ends = np.concatenate([second_balls[gaps_between.argmin(1)], second_balls])
        pair_gaps = gaps[starts, ends]
        is_near = pair_gaps <= np.median(pair_gaps)
        return starts[is_near], ends[is_near]

    def _plane(self, gaps: np.ndarray, first: int, second: int) -> np.ndarray:
        """Return the unit normal w, followed by the offset b, of the plane w'x + b = 0 between two classes.

        w is the mean direction from the first class's balls to those of the second that they face. The boundary points
        lie midway across their gaps, and half of them lie on each side of the plane.
        """
        starts, ends = self._facing_balls(gaps, first, second)
        directions = self.centres_[ends] - self.centres_[starts]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + _TINY
        to_midway = self.radii_[starts] + gaps[starts, ends] / 2
        boundary_points = self.centres_[starts] + directions * to_midway[:, None]
        mean_direction = directions.mean(0)
        normal = mean_direction / (np.linalg.norm(mean_direction) + _TINY)
        return np.append(normal, -np.median(boundary_points @ normal))

    def _distances_to_classes(self, x: np.ndarray) -> np.ndarray:
        """Return (samples, classes): the distance to the nearest surface of a class's ball, negative inside one."""
        to_surfaces = cdist(x, self.centres_) - self.radii_
        by_class = [to_surfaces[:, self.owners_ == target].min(1) for target in range(len(self.classes_))]
        return np.stack(by_class, 1)

    def _margins(self, x: np.ndarray) -> np.ndarray:
        """Return (samples, classes): the least distance from a class's planes, negative on a plane's other side."""
        margins = np.full((len(x), len(self.classes_)), np.inf)
        for plane, (first, second) in zip(self.planes_, self._class_pairs(), strict=True):
            toward_second = x @ plane[:-1] + plane[-1]
            margins[:, first] = np.minimum(margins[:, first], -toward_second)
            margins[:, second] = np.minimum(margins[:, second], toward_second)
        return margins

    def _scores(self, x: np.ndarray) -> np.ndarray:
        if self.linear:
            return self._margins(x) / self.scale_
        return -self._distances_to_classes(x) / self.scale_
