"""Paired tests between models that met the same trials."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from eegdl.metrics.scores import paired_test

_SUBJECTS_FOR_TEST = 6  # with fewer, no sign-flip test over subjects can reach 0.05


@dataclass(frozen=True, eq=False)
class Hits:
    """Whether a model was right on each test trial or cue, and the numbers of their subjects and blocks.

    unit: what a block is called in the result.
    """

    right: np.ndarray
    subjects: np.ndarray
    blocks: np.ndarray
    unit: str


def compare(models: Mapping[str, Hits]) -> list[dict[str, Any]]:
    """Test each pair of models, over subjects where there are enough, with Holm's correction for the pairs."""
    first = next(iter(models.values()))
    if not len(first.right):
        return []
    units = first.blocks
    unit = first.unit
    if len(np.unique(first.subjects)) >= _SUBJECTS_FOR_TEST:
        units = first.subjects
        unit = "subjects"
    tests: list[dict[str, Any]] = [
        {"models": [a, b], **paired_test(models[a].right, models[b].right, units, unit)}
        for a, b in combinations(models, 2)
    ]
    highest = 0.0
    for rank, test in enumerate(sorted(tests, key=lambda test: test["p"])):
        highest = min(1.0, max(highest, test["p"] * (len(tests) - rank)))
        test["p_holm"] = highest
    return tests
