"""Searching for the best subset with one of the optimisers."""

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
Choice = tuple[tuple[int, ...], ...]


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

    Every item has a key in [0, 1], and the highest keys are chosen. A search within the budget is exhaustive.
    """
    if optimizer not in OPTIMIZERS:
        raise EegdlError(f"Unknown optimizer '{optimizer}'. {suggestion(optimizer, OPTIMIZERS)}")
    if math.prod(math.comb(size, count) for size, count in groups) <= members * generations:
        return min(itertools.product(*(itertools.combinations(range(size), count) for size, count in groups)), key=cost)
    ends = np.cumsum([size for size, _ in groups])
    remembered = functools.cache(cost)

    def choose(keys: np.ndarray) -> Choice:
        parts = zip(np.split(keys, ends[:-1]), groups, strict=True)
        return tuple(tuple(sorted(np.argsort(-part, kind="stable")[:count].tolist())) for part, (_, count) in parts)

    search = OPTIMIZERS[optimizer](np.zeros(ends[-1]), 1.0, members=members, seed=seed)
    return choose(search.minimize(lambda points: [remembered(choose(keys)) for keys in points], generations)[0])
