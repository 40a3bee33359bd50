"""Makes one validated config from a model's name, a config file and single settings."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from eegdl.config.merging import assign, merge
from eegdl.config.plain_recipe import plain_settings
from eegdl.config.schema import Config
from eegdl.config.voters import DEFAULT_OPTIONS, KINDS
from eegdl.config.yaml_text import read_yaml
from eegdl.data.opening.name_pattern import BIDS_ONLY
from eegdl.errors import EegdlError, suggestion
from eegdl.migrate import configs as old_configs
from eegdl.migrate.configs import Tree
from eegdl.usercode import has_name_after_colon, is_code, without_mark

RECOMMENDED = (
    "default",
    "prior",
    "self-paced",
    "tangent-space",
    "csp-lda",
    "fbcsp",
    "scs-cnn",
    "log-power",
    "formula-net",
)
OPEN = {"network": "FILE.py:CLASS", "braindecode": "braindecode:NAME", "sklearn": "sklearn"}  # for others' models
IDLE_VOTERS = "idle_voters"  # in a run's config.yaml: those that took no part with its data
_MOST_PROBLEMS_SHOWN = 4
# Where a setting may have several types, pydantic puts the one that it tried into the path: `list[constrained-int]`.
_TRIED_TYPE = re.compile(r"(literal|list|dict|tuple|function-\w+)\[.*\]")
# A whole config has these keys, whichever release stored it.
_ALWAYS_STORED = {"seed", "data", "filterbank", "align", "select", "csp", "training", "evaluation", "focus", "notch"}


def _shipped_folder() -> Path:
    """Return the folder of the shipped models' files: within the package if it is there, and otherwise beside it."""
    package = Path(__file__).parent.parent
    if (package / "configs").is_dir():
        return package / "configs"
    return package.parent / "configs"


def model_names() -> list[str]:
    """Return the names of the shipped models, the recommended ones first."""
    names = {path.stem for path in _shipped_folder().glob("*.yaml")}
    return [*RECOMMENDED, *sorted(names - set(RECOMMENDED))]


def _tree_of_a_network(name: str) -> Tree:
    """Return the settings of a model that is named by its network, as `FILE.py:CLASS` or `braindecode:NAME`."""
    if is_code(name):
        base = "network"
        module = name
    else:
        base = "braindecode"
        module = "braindecode:" + name.partition(":")[2]  # the prefix may have been typed in any case
    model_name = name
    if "#" in name:  # an object that was given in Python is shown by its class, without a folder
        model_name = re.split(r"[/\\]", without_mark(name))[-1]
    return merge(_tree_of_a_model(base), {"model": model_name, "voters": {"network": {"module": module}}})


def _with_plain_values(tree: Tree, changes: Mapping[str, Any], given: Collection[str] = ()) -> Tree:
    """Return `tree` with the values of the plain recipe, wherever nested or dotted `changes` ask for it."""
    return assign(tree, plain_settings(flatten(dict(changes)), flatten(tree), given))


def _tree_of_a_model(name: str) -> Tree:
    """Return a shipped model's settings, on top of those of the model that its file names."""
    if has_name_after_colon(name):
        return _tree_of_a_network(name)
    if name.lower() not in model_names():
        if name.endswith(".py"):
            hint = f"For your own network, name its class: {name}:Net."
        else:
            hint = suggestion(name, model_names())
        raise EegdlError(f"Unknown model '{name}'. {hint} `eegdl models` lists them.")
    in_file = read_yaml(_shipped_folder() / f"{name.lower()}.yaml")
    base = {}
    if "model" in in_file:
        base = _tree_of_a_model(in_file["model"])
    return merge(_with_plain_values(base, in_file), in_file) | {"model": name.lower()}


def setting_keys(section: type[BaseModel] = Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each dotted key that has a description, with its pydantic field."""
    for name, field in section.model_fields.items():
        if field.description:
            yield prefix + name, field
        for annotation in (field.annotation, *get_args(field.annotation)):
            if hasattr(annotation, "model_fields"):
                yield from setting_keys(annotation, f"{prefix}{name}.")  # type: ignore[arg-type]


def _voter_keys(name: str, kind: str) -> list[str]:
    """Return the dotted keys that a voter of this kind can have, with the options of all built-in networks."""
    keys = [key for key, _ in setting_keys(KINDS[kind], f"voters.{name}.")]
    if kind == "network":
        for options in DEFAULT_OPTIONS.values():
            keys += [f"voters.{name}.options.{option}" for option in options]
    return keys


def _hint_for_unknown(path: list[str], known_keys: list[str]) -> str:
    """Suggest a key of the same name in another section, or else the nearest in spelling."""
    for known in known_keys:
        if known.split(".")[-1] == path[-1]:
            return f"Did you mean '{known}'?"
    return suggestion(".".join(path), [*known_keys, *Config.model_fields])


def _one_for_each_setting(problems: Sequence[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """Join pydantic's errors for a setting that may have several types, of which it gives one for each type.

    If the value has one of the types, and the fault is inside it, only that fault is kept.
    """
    by_path: dict[tuple[Any, ...], Mapping[str, Any]] = {}
    for problem in problems:
        path = tuple(name for name in problem["loc"] if not _TRIED_TYPE.fullmatch(str(name)))
        message = problem["msg"]
        if path in by_path:
            message = f"{by_path[path]['msg']}, or {message.removeprefix('Input should be ')}"
        by_path[path] = {**problem, "loc": path, "msg": message}
    enclosing_paths = {path[:length] for path in by_path for length in range(len(path))}
    return [problem for path, problem in by_path.items() if path not in enclosing_paths]


def _describe_problem(problem: Mapping[str, Any], source: str) -> str:
    """Turn one of pydantic's errors into a sentence for the user."""
    path = [str(name) for name in problem["loc"]]
    if len(path) > 2 and path[0] == "voters" and path[2] in KINDS:
        kind = path.pop(2)  # pydantic puts it after the voter's name
        known_keys = _voter_keys(path[1], kind)
    else:
        known_keys = [key for key, _ in setting_keys()]
    key = ".".join(path)

    if problem["type"] == "extra_forbidden":
        return f"Unknown setting '{key}'{source}. {_hint_for_unknown(path, known_keys)}"
    if problem["type"] == "union_tag_invalid":
        given_kind = problem["ctx"]["tag"]
        return f"The voter '{path[-1]}'{source} has the unknown kind '{given_kind}'. The kinds are {', '.join(KINDS)}."
    if problem["type"] == "union_tag_not_found":
        return f"There is no voter '{path[-1]}'{source}. A new one needs a kind: {', '.join(KINDS)}."
    reason = problem["msg"].removeprefix("Value error, ")
    reason = reason[0].lower() + reason[1:]
    if not key:
        return f"Settings{source}: {reason}."
    return f"Setting {key}{source} is {problem['input']!r:.80}: {reason}."


def validate(tree: Mapping[str, Any], source: str = "") -> Config:
    """Return a whole config, from a tree as this release or an earlier one stores it.

    source: where it came from, for errors, such as " in config.yaml".
    """
    try:
        config = Config.model_validate(old_configs.in_todays_form(tree))
    except ValidationError as error:
        problems = _one_for_each_setting(error.errors())[:_MOST_PROBLEMS_SHOWN]
        raise EegdlError("\n".join(_describe_problem(problem, source) for problem in problems)) from error
    rivals = [validate(rival, source).model_dump(mode="json") for rival in config.evaluation.rivals]
    rivals = old_configs.rivals_in_todays_form(rivals, config.data.model_dump(mode="json"))
    return config.replacing(evaluation=config.evaluation.model_copy(update={"rivals": rivals}))


def with_settings(config: Config, settings: Mapping[str, Any], given: Collection[str] = ()) -> Config:
    """Return `config` changed by dotted keys, such as `{"training.epochs": 5}`. given: those set before."""
    tree = _with_plain_values(config.model_dump(mode="json"), settings, given)
    for are_old_keys, keys in groupby(settings, old_configs.is_old_key):
        changes = {key: settings[key] for key in keys}
        if are_old_keys:
            tree = old_configs.change_by_old_keys(tree, partial(assign, settings=changes))
        else:
            tree = assign(tree, changes)
    try:
        return validate(tree)
    except EegdlError as error:  # answer in the words that were used
        if not any(map(old_configs.is_old_key, settings)):
            raise
        in_old_keys = str(error).replace("'voters.", "'").replace("Setting voters.", "Setting ")
        raise EegdlError(in_old_keys) from error


def as_begun(config: Config, stored_format: int | None) -> Config:
    """Return what the same request gave in the release that began a run or study of this format."""
    if stored_format not in (1, 2):
        return config
    tree = old_configs.as_second_release(config.model_dump(mode="json"))
    if stored_format == 1:
        tree = old_configs.as_first_release(tree)
    return validate(tree)


def with_bids_names(config: Config) -> Config:
    """Return the config that reads people and sessions as the first three releases did, unless it says how."""
    return with_settings(config, {"data.names": config.data.names or BIDS_ONLY})


def setting(config: Config, key: str) -> Any:
    """Return the value under a dotted key, as in JSON; None if its section is unset or has no such key."""
    value: Any = config.model_dump(mode="json")
    if old_configs.is_old_key(key):
        value = old_configs.with_old_keys(value)
    for name in key.split("."):
        if isinstance(value, list):
            value = value[int(name)]
        elif value:
            value = value.get(name)
        else:
            return None
    return value


def read_settings(file: Path) -> Tree:
    """Return a config file's content, with its keys in one spelling. Voters that were idle in its run are back."""
    tree = read_yaml(file)
    if isinstance(tree.get(IDLE_VOTERS), Mapping) and isinstance(tree.get("voters"), Mapping):
        tree["voters"] |= tree.pop(IDLE_VOTERS)
    return merge({}, tree)


def is_whole(tree: Mapping[str, Any]) -> bool:
    """Return whether it holds every setting, as the config of a run or a model does."""
    keys = set(tree)
    has_voters = "voters" in keys or keys >= set(old_configs.OLD_KEYS)
    return has_voters and keys >= _ALWAYS_STORED


def is_shipped(file: Path) -> bool:
    """Return whether it is the file of a shipped model, or an unchanged copy."""
    original = _shipped_folder() / file.name
    return original.is_file() and original.read_bytes() == file.read_bytes()


def _all_state_their_kind(voters: Any) -> bool:
    if not isinstance(voters, Mapping):
        return False
    return all(isinstance(voter, Mapping) and "kind" in voter for voter in voters.values())


def _from_file(file: Path, model: str | None) -> Config:
    """Return the config that a file gives, by changing the model that it or `model` names.

    If neither names one, it changes the default, but voters that all state their kind are then the only ones.
    """
    in_file = read_settings(file)
    source = f" in {file}"
    if model and in_file.get("model") and str(in_file["model"]).lower() != model.lower():
        raise EegdlError(
            f"{file} is a config of model '{in_file['model']}', but --model asks for '{model}'. Give only one."
        )
    if "model" in in_file and is_whole(in_file):
        return validate(in_file, source)

    base = _tree_of_a_model(str(model or in_file.get("model") or "default"))
    names_a_model = bool(model) or "model" in in_file
    if not names_a_model and _all_state_their_kind(in_file.get("voters")):
        base["voters"] = {}
    in_old_keys = {key: in_file.pop(key) for key in old_configs.OLD_KEYS if key in in_file}
    tree = merge(_with_plain_values(base, in_file), in_file) | {"model": base["model"]}
    if in_old_keys:
        tree = old_configs.change_by_old_keys(tree, partial(merge, changes=in_old_keys))
    return validate(tree, source)


def load_config(
    model: str | None = None, file: Path | None = None, settings: Mapping[str, Any] | None = None
) -> Config:
    """Start from the shipped `model` (or the one that `file` names), then apply `file`, then `settings`."""
    if file:
        config = _from_file(file, model)
    else:
        shipped = _tree_of_a_model(model or "default")
        config = validate(shipped)
    if settings:
        config = with_settings(config, settings)
    return config


def flatten(tree: Tree, prefix: str = "") -> Tree:
    """Return nested settings by their dotted keys."""
    flat: Tree = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def unflatten(settings: Tree) -> Tree:
    """Return dotted keys as nested settings."""
    return assign({}, settings)


def _comparable(tree: Tree) -> Tree:
    """Return the settings by their dotted keys, with each object that was given in Python named by its class."""
    settings = flatten(tree)
    for key, value in settings.items():
        if isinstance(value, str):
            settings[key] = without_mark(value)
    return settings


def differences(old: Tree, new: Tree) -> list[str]:
    """Return the dotted keys whose values differ. Objects that were given in Python count by their class."""
    old = _comparable(old)
    new = _comparable(new)
    return [key for key in old | new if old.get(key) != new.get(key)]
