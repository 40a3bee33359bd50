"""Defines what a table needs to know of a run besides its scores. Its JSON is `facts.json`."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class RunFacts:
    """They differ between two runs that score the same, so they are not in `metrics.json`.

    source, test_source: the folder or public name of the data and of the test data; empty if there is none.
    marks: for each tested subject, a short digest that is the same in any run on their trials, whatever its window.
    fits: for each tested fit its `model`, `seed`, tested `subjects`, `n_train` trials, `seconds` and `parameters`.
    """

    source: str = ""
    test_source: str = ""
    marks: dict[str, str] = field(default_factory=dict)
    fits: list[dict[str, Any]] = field(default_factory=list)
