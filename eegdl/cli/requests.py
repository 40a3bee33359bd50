"""From a fitting command's flags to its requests. Flags win over `--set`, which wins over a config file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from eegdl.cli.options import reading_flags
from eegdl.config.catalog import load_config, with_settings
from eegdl.config.request import Request, load_request
from eegdl.config.trust import all_code, code_in_space, refuse_untrusted
from eegdl.config.yaml_text import parse_yaml, read_yaml
from eegdl.errors import EegdlError, warn
from eegdl.experiment.comparison import with_stored_rivals
from eegdl.experiment.folder import RunFolder
from eegdl.usercode import anchored

Flags = dict[str, Any]
_KEY_OF_FLAG = {
    "seed": "seed",
    "align": "align.mode",
    "device": "training.device",
    "devices": "training.devices",
    "protocol": "evaluation.protocol",
    "folds": "evaluation.folds",
    "repeats": "evaluation.repeats",
    "false_per_minute": "commands.false_per_minute",
    "trials": "tuning.trials",
    "sampler": "tuning.sampler",
    "inner_folds": "tuning.folds",
    "single": "tuning.single",
    "timeout": "tuning.timeout",
    "storage": "tuning.storage",
    "study": "tuning.study",
}


def parse_settings(items: list[str] | None) -> dict[str, Any]:
    """From the values of `--set`."""
    settings = {}
    for item in items or []:
        key, equals, value = item.partition("=")
        if not equals:
            raise EegdlError(f"--set '{item}' must have the form KEY=VALUE, such as training.epochs=20.")
        settings[key] = parse_yaml(value, f"--set {key}")
    return settings


def _settings(flags: Flags) -> dict[str, Any]:
    settings: dict[str, Any] = {"data.files": flags["data"]} if flags["data"] else {}
    settings |= parse_settings(flags["settings"])
    settings |= {f"data.{key}": flags[key] for key in ("test", "pool", "init") if flags.get(key)}
    settings |= {f"data.{key}": value for key, value in reading_flags(flags).items()}
    settings |= {key: flags[flag] for flag, key in _KEY_OF_FLAG.items() if flags.get(flag) is not None}
    if flags.get("fill_missing"):
        settings["data.fill_missing"] = True
    if flags.get("space"):
        settings["tuning.space"] = read_yaml(flags["space"])
    return settings


def _prepared(request: Request, flags: Flags) -> Request:
    """What `--self-paced` and new DATA change, before the settings do."""
    config = request.config
    changes = dict[str, Any]()
    if flags["self_paced"] and config.commands is None:
        changes["commands"] = {}
    elif config.commands is None and flags["false_per_minute"] is not None:
        raise EegdlError("--false-per-minute is the budget of a self-paced model. Add --self-paced.")
    if flags["data"] and config.data.files:  # new DATA for a stored run's settings leaves its other files behind
        changes |= {"data.test": [], "data.pool": [], "data.init": None}
        if not request.given_under("tuning.storage"):
            changes["tuning.storage"] = None
    return request.with_config(with_settings(config, changes))


def _on_stored_rival(rival: Request, settings: dict[str, Any]) -> Request:
    """The settings were typed for the first model, whose voters a rival may lack."""
    try:
        return rival.with_settings(settings)
    except EegdlError:
        for key, value in settings.items():
            try:
                rival = rival.with_settings({key: value})
            except EegdlError as error:
                warn(f"{rival.config.model}: {key} has no effect. {error}")
    return rival


def _loaded(flags: Flags, models: list[str], file: Path | None) -> list[Request]:
    if flags["self_paced"] and not models and not file:
        return [replace(load_request("self-paced"), given=frozenset())]
    return [load_request(model, file) for model in models] or [load_request(file=file)]


def _with_pretrained(requests: list[Request], source: str | None) -> list[Request]:
    """`--pretrained` belongs to the first model that is one of braindecode's."""
    if source is None:
        return requests
    first = next((k for k, request in enumerate(requests) if request.braindecode_network), 0)
    return [request.with_pretrained(source) if k == first else request for k, request in enumerate(requests)]


def _with_flags(request: Request, flags: Flags, is_stored_rival: bool = False) -> Request:
    settings = _settings(flags)
    if flags["pretrained"] and not request.config.has_backbone:  # its keys are for the model that has one
        settings = {key: value for key, value in settings.items() if ".pretrained." not in key}
    request = _prepared(request, flags)
    return _on_stored_rival(request, settings) if is_stored_rival else request.with_settings(settings)


def _compared(request: Request, flags: Flags) -> list[Request]:
    """The one model that `evaluate` was given, and the rivals that its config or the settings name."""
    first, *rivals = _with_pretrained(with_stored_rivals(request), flags["pretrained"])
    rivals = [_with_flags(rival, flags, is_stored_rival=True) for rival in rivals]
    return [*with_stored_rivals(_with_flags(first, flags)), *rivals]


def _with_stored_study(request: Request, stored: Path) -> Request:
    """A resumed study keeps its storage, space and the like, unless they are given again. A timeout is used up."""
    tuning = load_config(file=stored).tuning.model_dump(mode="json") | {"timeout": None}
    kept = {f"tuning.{key}": value for key, value in tuning.items() if not request.given_under(f"tuning.{key}")}
    return request.with_config(with_settings(request.config, kept))


def _code_in(requests: list[Request]) -> set[str]:
    return {name for request in requests for name in all_code(request.config)}


def requests_of(flags: Flags, models: list[str], folder: RunFolder) -> list[Request]:
    """One for each model. `--resume` without DATA takes the run's own config."""
    stored = folder.path / "config.yaml"
    resumes = folder.resume and stored.exists()
    compares = folder.command == "evaluate" and len(models) < 2
    takes_stored = (
        resumes and not flags["data"] and not flags["config"] and not (folder.command == "evaluate" and models)
    )
    file = stored if takes_stored else flags["config"]
    loaded = _loaded(flags, models, file)
    if compares:
        requests = _compared(loaded[0], flags)
    else:
        requests = [_with_flags(request, flags) for request in _with_pretrained(loaded, flags["pretrained"])]
    trusted = {anchored(model) for model in models}
    if not takes_stored:
        trusted |= _code_in(requests)
    elif flags.get("space"):
        trusted |= set(code_in_space(requests[0].config.tuning.space))
    if resumes and folder.command == "tune":
        requests = [_with_stored_study(requests[0], stored)]
    if not flags["trust"]:  # the run folder may be someone else's
        refuse_untrusted(_code_in(requests) - trusted, stored)
    return requests
