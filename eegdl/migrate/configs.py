"""The first release's keys: five fixed voter slots and a shared `formula`, where there are now named voters.

They keep their meaning because a change that uses them is made on the config as that release held it.
"""

from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any

from eegdl.errors import EegdlError, suggestion
from eegdl.usercode import is_code

Tree = dict[str, Any]
NETWORKS = ("network", "power", "pooled")
SLOTS = ("covariance", "classical", *NETWORKS)  # in the order in which they are built, which decides what a seed gives
KEYS = (*SLOTS, "formula")
_FORMULA = {"window": 7, "pools": [], "pooling": "mean"}
_SIZES = {"width": 4, "blocks": 2, "segments": 4, "dropout": 0.5}
_TAKES = {
    "scs-cnn": ("width", "blocks", "dropout"),
    "log-power": ("segments", "dropout"),
    "formula-net": ("segments", "dropout", *_FORMULA),
    "lstm": ("width", "dropout"),
    "lstm-cnn": ("width", "dropout"),
}
_ADDED_VOTERS = ("prior",)
_FIRST_TRAINING = {"pretrain_once": False, "finetune_share": 1}
FIXED_STEPS: Tree = {"large_epochs": None, "pretrain_large_epochs": None}  # as the first two releases trained
_NO_CLEANING: Tree = {"sway": None, "mains": [], "fill": None, "outlier": None}
_STORED_TRAINING = {"epochs", "steps", "batch_size", "pretrain_steps", "label_smoothing", "precision"}


def _slot(voter: Tree, formula: Tree) -> Tree:
    """A voter as a slot. Its share of `formula` is moved there."""
    slot = dict(voter)
    formula |= slot.pop("formula", {})
    if slot.get("kind") == "network":
        name = slot.pop("module", "scs-cnn")
        options = dict(slot.pop("options", {}))
        module_options = {key: options.pop(key) for key in _TAKES.get(name, ()) if key in options}
        formula |= {key: module_options.pop(key) for key in _FORMULA if key in module_options}
        slot |= _SIZES | module_options | {"name": name, "voters": slot.pop("copies", 1), "options": options}
    return slot


def _voter(name: str, slot: Any, formula: Tree) -> Tree:
    if not isinstance(slot, Mapping):
        raise EegdlError(f"Setting {name} is {slot!r:.80}: it must hold `key: value` pairs, or be null.")
    voter = {"kind": "network" if name in NETWORKS else name, **slot}
    if voter["kind"] == "classical":
        voter["formula"] = formula
    if voter["kind"] == "network":
        module = str(voter.pop("name", "log-power" if name == "power" else "scs-cnn"))
        sizes = _SIZES | formula | {key: voter.pop(key) for key in _SIZES if key in voter}
        module_options = {key: sizes[key] for key in _TAKES[module]} if module in _TAKES else voter.get("options", {})
        voter = {"needs_pool": name == "pooled"} | voter
        voter["bands"] = voter.get("bands") or (None if is_code(module) else "all")
        voter |= {"module": module, "options": module_options, "copies": voter.pop("voters", 1)}
    return voter


def is_old_key(key: str) -> bool:
    return key.strip().split(".")[0].lower() in KEYS


def is_size_key(key: str) -> bool:
    """Whether it is one of the old keys that every slot held, though only some networks take it."""
    slot, _, name = key.partition(".")
    return slot == "formula" or (slot in NETWORKS and (name in _SIZES or name.startswith("options.")))


def _is_relative_spelling(typed: list[str], whole: list[str]) -> bool:
    if typed == whole or len(typed) != len(whole):
        return False
    tails = [PurePath(path).parts for path in typed]
    return all(PurePath(path).parts[-len(tail) :] == tail for path, tail in zip(whole, tails, strict=True) if tail)


def _with_whole_paths(rival: Tree, first: Tree) -> Tree:
    """The second release made only the first model's paths absolute, and left its rivals' as they were typed."""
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
    """All are validated, and so hold every key."""
    return [_with_whole_paths(rival, data_of_the_first) for rival in rivals]


def in_todays_form(tree: Mapping[str, Any]) -> Tree:
    """A whole config, as any release stored it."""
    tree = dict(tree)
    if isinstance(training := tree.get("training"), Mapping) and set(training) >= _STORED_TRAINING:
        tree["training"] = FIXED_STEPS | {"class_weights": None} | dict(training)
        tree.setdefault("cleaning", _NO_CLEANING)
    return translate(tree) if set(tree) & set(KEYS) else tree


def as_released(tree: Tree) -> Tree:
    voters = dict(tree.get("voters") or {})
    formula = dict(_FORMULA)
    slots = {name: _slot(voters.pop(name), formula) if voters.get(name) else None for name in SLOTS}
    return tree | slots | {"voters": voters, "formula": formula}


def translate(tree: Tree, change: Callable[[Tree], Tree] | None = None) -> Tree:
    """A config in today's form: from a stored one of the first release, or after a `change` in that release's keys."""
    old = dict(tree) if change is None else change(as_released(tree))
    if change is None:
        old["training"] = _FIRST_TRAINING | (old.get("training") or {})
    formula = _FORMULA | (old.pop("formula", None) or {})
    if unknown := set(formula) - set(_FORMULA):
        raise EegdlError(f"Unknown setting 'formula.{min(unknown)}'. {suggestion(min(unknown), _FORMULA)}")
    slots = {name: _voter(name, slot, formula) for name in SLOTS if (slot := old.pop(name, None)) is not None}
    return old | {
        "voters": slots | {name: voter for name, voter in (old.get("voters") or {}).items() if name not in slots}
    }


def steps_on_subjects(steps: int, pretrain_steps: int, n_subjects: int) -> int:
    """Under `FIXED_STEPS`, as in the second release: so many for each subject, up to those of a pool."""
    return max(steps, min(pretrain_steps, steps * n_subjects))


def as_second_release(tree: Tree) -> Tree:
    """A config as the second release would have resolved the same command, so that its runs and studies go on."""
    voters = {}
    for name, voter in tree["voters"].items():
        voter_training = {key: value for key, value in voter.get("training", {}).items() if key not in FIXED_STEPS}
        voters[name] = voter | {"training": voter_training} if "training" in voter else voter
    evaluation = tree["evaluation"] | {"rivals": [as_second_release(rival) for rival in tree["evaluation"]["rivals"]]}
    training = tree["training"] | FIXED_STEPS
    if training["class_weights"] == "auto":
        training["class_weights"] = None
    return tree | {"voters": voters, "training": training, "evaluation": evaluation, "cleaning": _NO_CLEANING}


def without_additions(tree: Tree) -> Tree:
    """A config as the first release would have resolved the same command, so that its runs and studies go on."""
    voters = {name: voter for name, voter in tree["voters"].items() if name not in _ADDED_VOTERS} or tree["voters"]
    rivals = [without_additions(rival) for rival in tree["evaluation"]["rivals"]]
    training = tree["training"] | _FIRST_TRAINING
    evaluation = tree["evaluation"] | {"rivals": rivals}
    return tree | {"voters": voters, "training": training, "evaluation": evaluation}
