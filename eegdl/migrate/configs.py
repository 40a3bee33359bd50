"""Translates between today's configs and those of earlier releases.

The first release had five fixed voter slots and a shared `formula`, where there are now named voters. Those old keys
keep their meaning because a change that uses them is made on the config as that release held it.
"""

from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any

from eegdl.errors import EegdlError, suggestion
from eegdl.usercode import is_code

Tree = dict[str, Any]
_NETWORK_SLOTS = ("network", "power", "pooled")
# In the order in which they are built, which decides what a seed gives.
_SLOTS = ("covariance", "classical", *_NETWORK_SLOTS)
OLD_KEYS = (*_SLOTS, "formula")
_DEFAULT_FORMULA = {"window": 7, "pools": [], "pooling": "mean"}
_DEFAULT_SIZES = {"width": 4, "blocks": 2, "segments": 4, "dropout": 0.5}  # every network's slot held all of these
_OPTIONS_OF_MODULE = {
    "scs-cnn": ("width", "blocks", "dropout"),
    "log-power": ("segments", "dropout"),
    "formula-net": ("segments", "dropout", *_DEFAULT_FORMULA),
    "lstm": ("width", "dropout"),
    "lstm-cnn": ("width", "dropout"),
}
_ADDED_VOTERS = ("prior",)  # since the first release
_FIRST_TRAINING = {"pretrain_once": False, "finetune_share": 1}
FIXED_STEPS: Tree = {"large_epochs": None, "pretrain_large_epochs": None}  # as the first two releases trained
_NO_CLEANING: Tree = {"sway": None, "mains": [], "fill": None, "outlier": None}
# A `training` section with all these keys was stored by a release, and not written by a user.
_STORED_TRAINING = {"epochs", "steps", "batch_size", "pretrain_steps", "label_smoothing", "precision"}


def _voter_to_slot(voter: Tree, formula: Tree) -> Tree:
    """Return a voter as the first release's slot. Its values for the shared `formula` are moved into that, in place."""
    slot = dict(voter)
    formula.update(slot.pop("formula", {}))
    if slot.get("kind") != "network":
        return slot
    module = slot.pop("module", "scs-cnn")
    copies = slot.pop("copies", 1)
    options = dict(slot.pop("options", {}))
    sizes = dict(_DEFAULT_SIZES)
    for key in _OPTIONS_OF_MODULE.get(module, ()):
        if key not in options:
            continue
        if key in _DEFAULT_FORMULA:
            formula[key] = options.pop(key)
        else:
            sizes[key] = options.pop(key)
    return slot | sizes | {"name": module, "voters": copies, "options": options}


def _slot_to_network(name: str, slot: Tree, formula: Tree) -> Tree:
    """Return a network's slot as a voter. Of the sizes and `formula`, it keeps what its module takes, as options."""
    voter = {"needs_pool": name == "pooled"} | slot
    default_module = "log-power" if name == "power" else "scs-cnn"
    module = str(voter.pop("name", default_module))
    copies = voter.pop("voters", 1)
    sizes = {key: voter.pop(key, default) for key, default in _DEFAULT_SIZES.items()}
    options = voter.get("options", {})
    if module in _OPTIONS_OF_MODULE:
        offered = sizes | formula
        options = {key: offered[key] for key in _OPTIONS_OF_MODULE[module]}
    if not voter.get("bands"):
        voter["bands"] = None if is_code(module) else "all"
    return voter | {"module": module, "options": options, "copies": copies}


def _slot_to_voter(name: str, slot: Any, formula: Tree) -> Tree:
    if not isinstance(slot, Mapping):
        raise EegdlError(f"Setting {name} is {slot!r:.80}: it must hold `key: value` pairs, or be null.")
    default_kind = "network" if name in _NETWORK_SLOTS else name
    voter = {"kind": default_kind, **slot}
    if voter["kind"] == "network":
        return _slot_to_network(name, voter, formula)
    if voter["kind"] == "classical":
        voter["formula"] = formula
    return voter


def is_old_key(key: str) -> bool:
    """Return whether a dotted key begins with one of the first release's slots, or its `formula`."""
    section = key.strip().split(".")[0]
    return section.lower() in OLD_KEYS


def is_size_key(key: str) -> bool:
    """Return whether it is one of the old keys that every slot held, though only some networks take it."""
    section, _, name = key.partition(".")
    if section == "formula":
        return True
    return section in _NETWORK_SLOTS and (name in _DEFAULT_SIZES or name.startswith("options."))


def _is_relative_spelling(typed: list[str], absolute: list[str]) -> bool:
    """Return whether the lists differ, but each `absolute` path ends in its `typed` one."""
    if typed == absolute or len(typed) != len(absolute):
        return False
    for typed_path, absolute_path in zip(typed, absolute, strict=True):
        tail = PurePath(typed_path).parts
        if tail and PurePath(absolute_path).parts[-len(tail) :] != tail:
            return False
    return True


def _with_absolute_paths(rival: Tree, first: Tree) -> Tree:
    """Give a rival the paths in `first`, the first model's `data`, where its own are relative spellings of those.

    The second release made only the first model's paths absolute, and left its rivals' as they were typed.
    """
    data = dict(rival["data"])
    if not _is_relative_spelling(data["files"], first["files"]):
        return rival
    data["files"] = first["files"]
    if _is_relative_spelling(data["pool"], first["pool"]):
        data["pool"] = first["pool"]
    if data["labels"] and first["labels"] and _is_relative_spelling([data["labels"]], [first["labels"]]):
        data["labels"] = first["labels"]
    return rival | {"data": data}


def rivals_in_todays_form(rivals: list[Tree], data_of_the_first: Tree) -> list[Tree]:
    """Return the rivals with absolute paths. All arguments must be validated, so that they hold every key."""
    return [_with_absolute_paths(rival, data_of_the_first) for rival in rivals]


def in_todays_form(tree: Mapping[str, Any]) -> Tree:
    """Return a whole config, as any release stored it, in today's keys and with the meaning that it had."""
    tree = dict(tree)
    training = tree.get("training")
    if isinstance(training, Mapping) and set(training) >= _STORED_TRAINING:
        tree["training"] = FIXED_STEPS | {"class_weights": None} | dict(training)
        tree.setdefault("cleaning", _NO_CLEANING)
    is_of_the_first_release = any(key in tree for key in OLD_KEYS)
    if is_of_the_first_release:
        tree["training"] = _FIRST_TRAINING | (tree.get("training") or {})
        return _without_old_keys(tree)
    return tree


def with_old_keys(tree: Tree) -> Tree:
    """Return a config as the first release held it. Voters that have no slot's name stay under `voters`."""
    voters = dict(tree.get("voters") or {})
    formula = dict(_DEFAULT_FORMULA)
    slots: Tree = dict.fromkeys(_SLOTS)
    for name in _SLOTS:
        if voters.get(name):
            slots[name] = _voter_to_slot(voters.pop(name), formula)
    return tree | slots | {"voters": voters, "formula": formula}


def _without_old_keys(tree: Tree) -> Tree:
    """Return a config with its slots and `formula` turned into voters, which come before any others."""
    tree = dict(tree)
    formula = _DEFAULT_FORMULA | (tree.pop("formula", None) or {})
    unknown = set(formula) - set(_DEFAULT_FORMULA)
    if unknown:
        key = min(unknown)
        raise EegdlError(f"Unknown setting 'formula.{key}'. {suggestion(key, _DEFAULT_FORMULA)}")
    voters = {}
    for name in _SLOTS:
        slot = tree.pop(name, None)
        if slot is not None:
            voters[name] = _slot_to_voter(name, slot, formula)
    for name, voter in (tree.get("voters") or {}).items():
        voters.setdefault(name, voter)
    return tree | {"voters": voters}


def change_by_old_keys(tree: Tree, change: Callable[[Tree], Tree]) -> Tree:
    """Return a config in today's form, after a `change` that is written in the first release's keys."""
    return _without_old_keys(change(with_old_keys(tree)))


def steps_on_subjects(steps: int, pretrain_steps: int, n_subjects: int) -> int:
    """Return the steps under `FIXED_STEPS`, as in the second release: `steps` for each subject, up to a pool's."""
    return max(steps, min(pretrain_steps, steps * n_subjects))


def as_second_release(tree: Tree) -> Tree:
    """Return a config as the second release would have resolved the same command, so its runs and studies go on."""
    voters = {}
    for name, voter in tree["voters"].items():
        voters[name] = dict(voter)
        if "training" in voter:
            voters[name]["training"] = {
                key: value for key, value in voter["training"].items() if key not in FIXED_STEPS
            }
    rivals = [as_second_release(rival) for rival in tree["evaluation"]["rivals"]]
    evaluation = tree["evaluation"] | {"rivals": rivals}
    training = tree["training"] | FIXED_STEPS
    if training["class_weights"] == "auto":
        training["class_weights"] = None
    return tree | {"voters": voters, "training": training, "evaluation": evaluation, "cleaning": _NO_CLEANING}


def as_first_release(tree: Tree) -> Tree:
    """Return what `as_second_release` gave as the first release would have resolved the same command."""
    voters = {name: voter for name, voter in tree["voters"].items() if name not in _ADDED_VOTERS}
    if not voters:  # the prior was the only one
        voters = tree["voters"]
    rivals = [as_first_release(rival) for rival in tree["evaluation"]["rivals"]]
    training = tree["training"] | _FIRST_TRAINING
    evaluation = tree["evaluation"] | {"rivals": rivals}
    return tree | {"voters": voters, "training": training, "evaluation": evaluation}
