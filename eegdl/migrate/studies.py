"""Lets the studies of earlier releases go on, by bringing their user attribute `eegdl` into today's form.

Formats 1 and 2 kept the settings under dotted keys, with the number of inner folds among them, and nothing of the
user's code. Format 1 also had a narrower default space, and scored several subjects across each other.
"""

from typing import Any

IDENTITY_FORMAT = 3  # the first that records the user's code and the model to start from


def _nested(settings: dict[str, Any]) -> dict[str, Any]:
    """Return dotted keys as nested settings."""
    tree: dict[str, Any] = {}
    for key, value in settings.items():
        *sections, name = key.split(".")
        branch = tree
        for section in sections:
            branch = branch.setdefault(section, {})
        branch[name] = value
    return tree


def in_todays_form(stored: dict[str, Any], code: list[list[str]]) -> dict[str, Any]:
    """Return a study's attribute with every key that today's has.

    code: the digests of the code as it is now, which must be taken for what an earlier study began with.
    """
    if stored["format"] >= IDENTITY_FORMAT:
        return stored
    settings = dict(stored["settings"])
    folds = settings.pop("folds")
    return stored | {"settings": _nested(settings), "folds": folds, "code": stored.get("code", code), "start": None}


def is_of_the_first_release(stored: dict[str, Any] | None) -> bool:
    return stored is not None and stored["format"] == 1
