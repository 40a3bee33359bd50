"""Spells out `training.recipe: plain`: the values that a bare torch loop has, for the keys that are not given."""

import re
from collections.abc import Collection, Mapping
from typing import Any

PLAIN_VALUES: dict[str, Any] = {
    "large_epochs": None,
    "most_epochs": None,
    "pretrain_large_epochs": None,
    "lr": 0.001,
    "finetune_lr": 0.001,
    "finetune_share": 1,
    "weight_decay": 0,
    "label_smoothing": 0,
    "augment": 0,
    "class_weights": None,
    "optimizer": "adam",
    "schedule": "constant",
    "precision": "32",
}
_RECIPE_KEY = re.compile(r"((voters\.[^.]+\.)?training)\.recipe")


def plain_settings(
    changes: Mapping[str, Any], current: Mapping[str, Any], given: Collection[str] = ()
) -> dict[str, Any]:
    """Return the dotted settings that `changes` imply, in each section whose recipe they turn to plain.

    changes, current: by dotted keys. given: the keys that the user has set before, which stay.
    """
    implied: dict[str, Any] = {}
    for key, value in changes.items():
        match = _RECIPE_KEY.fullmatch(key)
        if match and value == "plain" and current.get(key) != "plain":
            implied |= {f"{match[1]}.{name}": plain for name, plain in PLAIN_VALUES.items()}
    return {key: value for key, value in implied.items() if not any(f"{each}.".startswith(f"{key}.") for each in given)}
