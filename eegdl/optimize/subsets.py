"""Search for the best subsets with one of the optimisers."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from eegdl.errors import EegdlError, suggestion
from eegdl.optimize.base import Optimizer
from eegdl.optimize.bga import BGA
from eegdl.optimize.rivals import GA, PSO, QGA

OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    "bga": BGA,
    **{f"bga{model}": functools.partial(BGA, model=model) for model in (1, 2, 3, 4)},
    "ga": GA,
    "pso": PSO,
    "qga": QGA,
}
Choice = tuple[tuple[int, ...], ...]  # for each group, the ascending indices of the chosen items


def _highest_keys(keys: np.ndarray, groups: Sequence[tuple[int, int]]) -> Choice:
    """From each (size, count) group of consecutive keys, choose the `count` items whose keys are highest."""
    subsets = []
    start = 0
    for size, count in groups:
        highest_first = np.argsort(-keys[start : start + size], kind="stable")
        subsets.append(tuple(sorted(highest_first[:count].tolist())))
        start += size
    return tuple(subsets)


def best_subsets(
    cost: Callable[[Choice], float],
    groups: Sequence[tuple[int, int]],
    *,
    optimizer: str = "bga",
    members: int = 20,
    generations: int = 20,
    seed: int = 0,
) -> Choice:
    """From each (size, count) group, choose the `count` indices that together cost least.

    The optimiser gives every item a key in [0, 1], and the highest keys are chosen. If there are no more choices than
    `members * generations`, all are tried instead.
    """
    if optimizer not in OPTIMIZERS:
        raise EegdlError(f"Unknown optimizer '{optimizer}'. {suggestion(optimizer, OPTIMIZERS)}")
    n_choices = math.prod(math.comb(size, count) for size, count in groups)
    if n_choices <= members * generations:
        subsets_of_groups = [itertools.combinations(range(size), count) for size, count in groups]
        return min(itertools.product(*subsets_of_groups), key=cost)

    cached_cost = functools.cache(cost)

    def costs_of(points: np.ndarray) -> list[float]:
        return [cached_cost(_highest_keys(keys, groups)) for keys in points]

    n_items = sum(size for size, _ in groups)
    search = OPTIMIZERS[optimizer](np.zeros(n_items), 1.0, members=members, seed=seed)
    best_keys, _ = search.minimize(costs_of, generations)
    return _highest_keys(best_keys, groups)
