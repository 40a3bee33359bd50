"""Whether a stored score beats chance. Runs of earlier releases lack the keys on lopsided classes."""

from collections.abc import Mapping
from typing import Any


def beats_chance(metrics: Mapping[str, Any]) -> bool:
    """With lopsided classes, balanced accuracy decides: naming the largest class earns nothing there."""
    if metrics["accuracy"] is None:
        return False
    if metrics.get("lopsided"):
        return bool(metrics["balanced_accuracy"] > metrics["balanced_chance_threshold"] + 1e-9)
    return bool(metrics["accuracy"] > metrics["chance_threshold"])
