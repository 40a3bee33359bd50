"""Applies changes to a tree of settings that is not validated yet: nested ones by `merge`, dotted ones by `assign`."""

from collections.abc import Mapping
from typing import Any

from eegdl.errors import EegdlError
from eegdl.migrate.configs import Tree

_NAMED_SECTIONS = ("classifier", "loss", "optimizer", "schedule", "logger")  # each is a `Named`
# The keys within these sections are the user's choice, and keep their letter case.
_VERBATIM_SECTIONS = (
    "events",
    "options",
    "steps",
    "augmentations",
    "class_weights",
    "space",
    "settings",
    *_NAMED_SECTIONS,
)


def _without_outdated(old: Any, key: str, value: Any, section: str) -> Tree:
    """Return the content `old` of a section as a dict, without what setting `key` to `value` makes void.

    Another kind, module, estimator or name has other arguments.
    """
    is_named = section in _NAMED_SECTIONS
    if isinstance(old, str) and is_named:
        return {"name": old}
    if not isinstance(old, Mapping):
        return {}
    if old.get(key, value) != value:
        if key == "kind" or (key == "name" and is_named):
            return {}
        if key in ("module", "estimator"):
            return {**old, "options": {}}
    return dict(old)


def _normalised_key(key: Any, section: str) -> str:
    """Return the key in lower case, unless it is the name of a voter."""
    text = str(key).strip()
    if section == "voters":
        return text
    return text.lower()


def merge(base: Mapping[str, Any], changes: Mapping[Any, Any], section: str = "") -> Tree:
    """Return `base` with nested `changes`. section: the key under which both stand.

    Sections are merged key by key. One of `_VERBATIM_SECTIONS` is replaced whole, except for `options`, which add.
    """
    changes = {_normalised_key(key, section): value for key, value in changes.items()}
    merged = dict(base)
    for key, value in changes.items():
        merged = _without_outdated(merged, key, value, section)
    for key, value in changes.items():
        is_verbatim = key in _VERBATIM_SECTIONS and section != "voters"
        if isinstance(value, Mapping) and not is_verbatim:
            old = merged.get(key)
            if not isinstance(old, Mapping):
                old = {}
            merged[key] = merge(old, value, key)
        elif isinstance(value, Mapping) and key == "options":
            merged[key] = {**merged.get(key, {}), **value}
        else:
            merged[key] = value
    return merged


def _assign_at(tree: Any, path: list[str], value: Any, key: str) -> Any:
    """Return `tree` with `value` at `path`, which is what is left of the dotted `key`. A number indexes a list."""
    if not path:
        return value
    name, *rest = path
    if isinstance(tree, list | tuple):
        if not name.isdigit() or int(name) >= len(tree):
            raise EegdlError(f"Setting {key}: '{name}' is no position in a list of {len(tree)} (they count from 0).")
        items = list(tree)
        items[int(name)] = _assign_at(items[int(name)], rest, value, key)
        return items

    parents = key.split(".")[: -len(path)]
    is_verbatim = parents == ["voters"] or any(parent in _VERBATIM_SECTIONS for parent in parents)
    if not is_verbatim:
        name = name.lower()
    section = parents[-1] if parents else ""
    key_that_is_set = "" if rest else name  # none, in a section that the path only passes through
    tree = _without_outdated(tree, key_that_is_set, value, section)
    return {**tree, name: _assign_at(tree.get(name), rest, value, key)}


def assign(tree: Tree, settings: Mapping[str, Any]) -> Tree:
    """Return `tree` with these dotted keys set, one after another."""
    for key, value in settings.items():
        tree = _assign_at(tree, key.strip().split("."), value, key)
    return tree
