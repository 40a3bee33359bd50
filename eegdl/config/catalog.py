"""From a model's name, a config file and single settings to one validated config."""

import re
from collections.abc import Iterator, Mapping
from functools import partial, reduce
from itertools import groupby
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from eegdl.config.schema import Config
from eegdl.config.voters import DEFAULT_OPTIONS, KINDS
from eegdl.config.yaml_text import read_yaml
from eegdl.errors import EegdlError, suggestion
from eegdl.migrate import configs as released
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
_NAMED = ("classifier", "loss", "optimizer", "schedule", "logger")
# What stands under these keys is the user's words, and is kept as typed.
_OWN_KEYS = ("events", "options", "steps", "augmentations", "class_weights", "space", "settings", *_NAMED)
_WHOLE = {"seed", "data", "filterbank", "align", "select", "csp", "training", "evaluation", "focus", "notch"}


def _folder() -> Path:
    package = Path(__file__).parent.parent
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def model_names() -> list[str]:
    """The shipped models, the recommended ones first."""
    return [*RECOMMENDED, *sorted({path.stem for path in _folder().glob("*.yaml")} - set(RECOMMENDED))]


def _shipped(name: str) -> Tree:
    if has_name_after_colon(name):
        base, module = ("network", name) if is_code(name) else ("braindecode", f"braindecode:{name[12:]}")
        shown = re.split(r"[/\\]", without_mark(name))[-1] if "#" in name else name
        return _merge(_shipped(base), {"model": shown, "voters": {"network": {"module": module}}})
    if name.lower() not in model_names():
        hint = f" For your own network, name its class: {name}:Net." if name.endswith(".py") else ""
        raise EegdlError(
            f"Unknown model '{name}'.{hint or ' ' + suggestion(name, model_names())} `eegdl models` lists them."
        )
    own_keys = read_yaml(_folder() / f"{name.lower()}.yaml")
    return _merge(_shipped(own_keys["model"]) if "model" in own_keys else {}, own_keys) | {"model": name.lower()}


def _outdated(old: Any, key: str, value: Any, section: str) -> Tree:
    """`old` without what a new `key` makes void: another kind, module or name has other arguments."""
    if not isinstance(old, Mapping):
        return {"name": old} if isinstance(old, str) and section in _NAMED else {}
    if old.get(key, value) != value and (key == "kind" or (key == "name" and section in _NAMED)):
        return {}
    return {**old, "options": {}} if key in ("module", "estimator") and old.get(key, value) != value else dict(old)


def _merge(base: Mapping[str, Any], over: Mapping[Any, Any], section: str = "") -> Tree:
    changes = {str(key).strip() if section == "voters" else str(key).strip().lower(): v for key, v in over.items()}
    merged = reduce(lambda old, key: _outdated(old, key, changes[key], section), changes, dict(base))
    for key, value in changes.items():
        if isinstance(value, Mapping) and (key not in _OWN_KEYS or section == "voters"):
            value = _merge(merged[key] if isinstance(merged.get(key), Mapping) else {}, value, key)
        elif key == "options" and isinstance(value, Mapping):
            value = {**merged.get(key, {}), **value}
        merged[key] = value
    return merged


def _assign(tree: Any, path: list[str], value: Any, key: str) -> Any:
    """Return `tree` with `value` at `path`; a number in the path indexes a list."""
    if not path:
        return value
    head = path[0]
    above = key.split(".")[: -len(path)]
    if isinstance(tree, list | tuple):
        if not head.isdigit() or int(head) >= len(tree):
            raise EegdlError(f"Setting {key}: '{head}' is no position in a list of {len(tree)} (they count from 0).")
        return [_assign(item, path[1:], value, key) if i == int(head) else item for i, item in enumerate(tree)]
    head = head if above == ["voters"] or set(above) & set(_OWN_KEYS) else head.lower()
    tree = _outdated(tree, head if len(path) == 1 else "", value, "".join(above[-1:]))
    return {**tree, head: _assign(tree.get(head), path[1:], value, key)}


def _assign_all(tree: Tree, settings: Mapping[str, Any]) -> Tree:
    return reduce(lambda old, key: _assign(old, key.strip().split("."), settings[key], key), settings, tree)


def setting_keys(section: type[BaseModel] = Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each dotted key with its pydantic field."""
    for name, field in section.model_fields.items():
        inner = [k for k in (field.annotation, *get_args(field.annotation)) if hasattr(k, "model_fields")]
        if field.description:
            yield prefix + name, field
        for kind in inner:
            yield from setting_keys(kind, f"{prefix}{name}.")  # type: ignore[arg-type]


def _problem(problem: Mapping[str, Any], source: str) -> str:
    place = [str(part) for part in problem["loc"]]
    keys = [key for key, _ in setting_keys()]
    if place[:1] == ["voters"] and len(place) > 2 and place[2] in KINDS:
        keys = [key for key, _ in setting_keys(KINDS[place.pop(2)], f"voters.{place[1]}.")]
        if f"voters.{place[1]}.copies" in keys:
            keys += [f"voters.{place[1]}.options.{key}" for options in DEFAULT_OPTIONS.values() for key in options]
    key = ".".join(place)
    if problem["type"] == "extra_forbidden":
        same = [known for known in keys if known.split(".")[-1] == place[-1]]
        hint = f"Did you mean '{same[0]}'?" if same else suggestion(key, [*keys, *Config.model_fields])
        return f"Unknown setting '{key}'{source}. {hint}"
    if problem["type"].startswith("union_tag"):
        return f"There is no voter '{place[-1]}'{source}. A new one needs a kind: {', '.join(KINDS)}."
    reason = problem["msg"].removeprefix("Value error, ")
    found = f"Setting {key}{source} is {problem['input']!r:.80}" if key else f"Settings{source}"
    return f"{found}: {reason[0].lower()}{reason[1:]}."


def validate(tree: Mapping[str, Any], source: str = "") -> Config:
    """A whole config, as this release or an earlier one stores it."""
    try:
        config = Config.model_validate(released.in_todays_form(tree))
    except ValidationError as error:
        raise EegdlError("\n".join(_problem(problem, source) for problem in error.errors()[:4])) from error
    rivals = [validate(rival, source).model_dump(mode="json") for rival in config.evaluation.rivals]
    rivals = released.rivals_in_todays_form(rivals, config.data.model_dump(mode="json"))
    return config.model_copy(update={"evaluation": config.evaluation.model_copy(update={"rivals": rivals})})


def with_settings(config: Config, settings: Mapping[str, Any]) -> Config:
    """Return `config` changed by dotted keys, such as `{"training.epochs": 5}`."""
    tree = config.model_dump(mode="json")
    for is_released, keys in groupby(settings, released.is_old_key):
        change = partial(_assign_all, settings={key: settings[key] for key in keys})
        tree = released.translate(tree, change) if is_released else change(tree)
    try:
        return validate(tree)
    except EegdlError as error:  # answer in the words that were used
        if not any(map(released.is_old_key, settings)):
            raise
        raise EegdlError(str(error).replace("'voters.", "'").replace("Setting voters.", "Setting ")) from error


def as_begun(config: Config, stored_format: int | None) -> Config:
    """What the same request gave in the release that began a run or study of this format."""
    if stored_format not in (1, 2):
        return config
    tree = released.as_second_release(config.model_dump(mode="json"))
    return validate(released.without_additions(tree) if stored_format == 1 else tree)


def setting(config: Config, key: str) -> Any:
    """The value under a dotted key."""
    value: Any = config.model_dump(mode="json")
    value = released.as_released(value) if released.is_old_key(key) else value
    for part in key.split("."):
        value = value[int(part)] if isinstance(value, list) else (value or {}).get(part)
    return value


def read_settings(file: Path) -> Tree:
    """A config file's content, with its keys in one spelling. Voters that were idle in its run are voters again."""
    tree = read_yaml(file)
    if isinstance(tree.get(IDLE_VOTERS), Mapping) and isinstance(tree.get("voters"), Mapping):
        tree["voters"] |= tree.pop(IDLE_VOTERS)
    return _merge({}, tree)


def is_whole(tree: Mapping[str, Any]) -> bool:
    """Whether it holds every setting, as the config of a run or a model does."""
    return set(tree) >= _WHOLE and ("voters" in tree or set(tree) >= set(released.KEYS))


def is_shipped(file: Path) -> bool:
    """Whether it is the file of a shipped model, or an unchanged copy."""
    original = _folder() / file.name
    return original.is_file() and original.read_bytes() == file.read_bytes()


def _from_file(file: Path, model: str | None) -> Config:
    """A file changes the model that it names. If it names none, voters that all state their kind are the only ones."""
    in_file = read_settings(file)
    source = f" in {file}"
    if model and in_file.get("model") and str(in_file["model"]).lower() != model.lower():
        raise EegdlError(
            f"{file} is a config of model '{in_file['model']}', but --model asks for '{model}'. Give only one."
        )
    if "model" in in_file and is_whole(in_file):
        return validate(in_file, source)
    base = _shipped(str(model or in_file.get("model") or "default"))
    voters = in_file.get("voters")
    listed = isinstance(voters, Mapping) and all(isinstance(v, Mapping) and "kind" in v for v in voters.values())
    base |= {"voters": {}} if listed and not model and "model" not in in_file else {}
    old = {key: in_file.pop(key) for key in released.KEYS if key in in_file}
    tree = _merge(base, in_file) | {"model": base["model"]}
    return validate(released.translate(tree, lambda slots: _merge(slots, old)) if old else tree, source)


def load_config(
    model: str | None = None, file: Path | None = None, settings: Mapping[str, Any] | None = None
) -> Config:
    """Start from the shipped `model` (or the one that `file` names), then apply `file`, then `settings`."""
    config = _from_file(file, model) if file else validate(_shipped(model or "default"))
    return with_settings(config, settings) if settings else config


def flatten(tree: Tree, prefix: str = "") -> Tree:
    """Nested settings by their dotted keys."""
    parts = [flatten(v, f"{prefix}{k}.") if isinstance(v, dict) else {f"{prefix}{k}": v} for k, v in tree.items()]
    return {key: value for part in parts for key, value in part.items()}


def unflatten(settings: Tree) -> Tree:
    return _assign_all({}, settings)


def differences(old: Tree, new: Tree) -> list[str]:
    """The dotted keys whose values differ. Objects that were given in Python count by their class."""
    old, new = ({k: without_mark(v) if isinstance(v, str) else v for k, v in flatten(t).items()} for t in (old, new))
    return [key for key in old | new if old.get(key) != new.get(key)]
