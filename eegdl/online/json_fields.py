"""Converts the fields of a dataclass that holds arrays to JSON values, and back."""

from dataclasses import asdict
from typing import Any

import numpy as np


def fields_to_json(instance: Any) -> dict[str, Any]:
    """Return a dataclass's fields by name, with arrays as nested lists and NumPy's numbers as Python's."""
    return {name: np.asarray(value).tolist() for name, value in asdict(instance).items()}


def fields_from_json(content: dict[str, Any], sequence_type: Any = np.array) -> dict[str, Any]:
    """Return the keyword arguments for a dataclass, with each list made an array, or another `sequence_type`."""
    fields = dict(content)
    for name, value in content.items():
        if isinstance(value, list):
            fields[name] = sequence_type(value)
    return fields
