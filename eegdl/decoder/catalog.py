"""From a model's name, a config file and single settings to one validated config."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from eegdl.decoder.config import Config
from eegdl.decoder.yaml_text import read_yaml
from eegdl.errors import EegdlError, suggestion

RECOMMENDED = ("default", "tangent-space", "csp-lda", "fbcsp", "scs-cnn", "formula-net")
_OWN_KEYS = ("events", "options", "classifier", "steps")  # their keys are the user's words, kept as typed


def _folder() -> Path:
    package = Path(__file__).parent.parent
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def model_names() -> list[str]:
    """The shipped models, the recommended ones first."""
    return [*RECOMMENDED, *sorted({path.stem for path in _folder().glob("*.yaml")} - set(RECOMMENDED))]


def _shipped(name: str) -> dict[str, Any]:
    if name.lower().startswith("braindecode:"):
        return _merge(_shipped("braindecode"), {"model": name, "network": {"name": f"braindecode:{name[12:]}"}})
    if name.lower() not in model_names():
        raise EegdlError(f"Unknown model '{name}'. {suggestion(name, model_names())} `eegdl models` lists them.")
    own = read_yaml(_folder() / f"{name.lower()}.yaml")
    return _merge(_shipped(own["model"]) if "model" in own else {}, own) | {"model": name.lower()}


def _merge(base: Mapping[str, Any], over: Mapping[Any, Any]) -> dict[str, Any]:
    merged = dict(base)
    for typed, value in over.items():
        key = str(typed).strip().lower()
        if isinstance(value, Mapping) and key not in _OWN_KEYS:
            value = _merge(merged[key] if isinstance(merged.get(key), Mapping) else {}, value)
        merged[key] = value
    return merged


def _assign(tree: Any, path: list[str], value: Any, key: str) -> Any:
    """Return `tree` with `value` at `path`; a number in the path indexes a list."""
    if not path:
        return value
    head = path[0]
    if isinstance(tree, list | tuple):
        if not head.isdigit() or int(head) >= len(tree):
            raise EegdlError(f"Setting {key}: '{head}' is no position in a list of {len(tree)} (they count from 0).")
        return [_assign(item, path[1:], value, key) if i == int(head) else item for i, item in enumerate(tree)]
    tree = tree if isinstance(tree, Mapping) else {}
    head = head if any(own in key.split(".")[: -len(path)] for own in _OWN_KEYS) else head.lower()
    if key.endswith("classifier.name") and head == "name" and tree.get("name") != value:
        tree = {}  # another classifier has other parameters
    return {**tree, head: _assign(tree.get(head), path[1:], value, key)}


def setting_keys(section: type[BaseModel] = Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each dotted key with its pydantic field."""
    for name, field in section.model_fields.items():
        inner = [k for k in (field.annotation, *get_args(field.annotation)) if hasattr(k, "model_fields")]
        if field.description:
            yield prefix + name, field
        for kind in inner:
            yield from setting_keys(kind, f"{prefix}{name}.")  # type: ignore[arg-type]


def validate(tree: Mapping[str, Any], source: str = "") -> Config:
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        keys, lines = [key for key, _ in setting_keys()], []
        for problem in error.errors()[:4]:
            key = ".".join(str(part) for part in problem["loc"])
            if problem["type"] == "extra_forbidden":
                same = [known for known in keys if known.split(".")[-1] == problem["loc"][-1]]
                hint = f"Did you mean '{same[0]}'?" if same else suggestion(key, [*keys, *Config.model_fields])
                lines.append(f"Unknown setting '{key}'{source}. {hint}")
            else:
                reason = problem["msg"].removeprefix("Value error, ")
                found = f"Setting {key}{source} is {problem['input']!r:.80}" if key else f"Settings{source}"
                lines.append(f"{found}: {reason[0].lower()}{reason[1:]}.")
        raise EegdlError("\n".join(lines)) from error


def with_settings(config: Config, settings: Mapping[str, Any]) -> Config:
    """Return `config` changed by dotted keys, such as `{"training.epochs": 5}`."""
    tree = config.model_dump(mode="json")
    for key, value in settings.items():
        tree = _assign(tree, key.strip().split("."), value, key)
    return validate(tree)


def load_config(
    model: str | None = None, file: Path | None = None, settings: Mapping[str, Any] | None = None
) -> Config:
    """Start from the shipped `model` (or the one that `file` names), then apply `file`, then `settings`."""
    own = _merge({}, read_yaml(file)) if file else {}
    name = str(model or own.get("model") or "default")
    if model and own.get("model") and str(own["model"]).lower() != model.lower():
        raise EegdlError(
            f"{file} is a config of model '{own['model']}', but --model asks for '{model}'. Give only one."
        )
    base = _shipped(name)
    config = validate(_merge(base, own) | {"model": base["model"]}, f" in {file}" if file else "")
    return with_settings(config, settings) if settings else config


def flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by their dotted keys."""
    parts = [flatten(v, f"{prefix}{k}.") if isinstance(v, dict) else {f"{prefix}{k}": v} for k, v in tree.items()]
    return {key: value for part in parts for key, value in part.items()}


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The dotted keys whose values differ."""
    old, new = flatten(old), flatten(new)
    return [key for key in old | new if old.get(key) != new.get(key)]
