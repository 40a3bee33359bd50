"""Compares models that met the same trials, by paired tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from eegdl.metrics.scores import paired_test

SUBJECTS_FOR_TEST = 6  # with fewer, no sign-flip test over subjects can reach 0.05


@dataclass(frozen=True, eq=False)
class Hits:
    """One model's results on the test trials or cues. Each array has an entry for each of those.

    right: whether the model was right.
    subjects, blocks: the numbers of the subject and the block.
    unit: what a block is called in the result.
    """

    right: np.ndarray
    subjects: np.ndarray
    blocks: np.ndarray
    unit: str

    @classmethod
    def joined(cls, seeds: Sequence["Hits"]) -> "Hits":
        """Join the results of several seeds on the same trials. They add no subject and no block."""
        return cls(
            right=np.concatenate([hits.right for hits in seeds]),
            subjects=np.concatenate([hits.subjects for hits in seeds]),
            blocks=np.concatenate([hits.blocks for hits in seeds]),
            unit=seeds[0].unit,
        )


def add_holm_correction(tests: list[dict[str, Any]]) -> None:
    """Give each of m tests its `p_holm`. For the i-th smallest p, it is min(1, max over j <= i of (m - j + 1) p_j)."""
    corrected = 0.0
    for rank, test in enumerate(sorted(tests, key=lambda test: test["p"])):
        corrected = min(1.0, max(corrected, test["p"] * (len(tests) - rank)))
        test["p_holm"] = corrected


def compare(models: Mapping[str, Hits]) -> list[dict[str, Any]]:
    """Test each pair of models, over subjects where there are enough, with Holm's correction for the pairs."""
    first = next(iter(models.values()))
    if not len(first.right):
        return []
    units = first.blocks
    unit_name = first.unit
    if len(np.unique(first.subjects)) >= SUBJECTS_FOR_TEST:
        units = first.subjects
        unit_name = "subjects"
    tests: list[dict[str, Any]] = []
    for name, rival in combinations(models, 2):
        test = paired_test(models[name].right, models[rival].right, units, unit_name)
        tests.append({"models": [name, rival], **test})
    add_holm_correction(tests)
    return tests
