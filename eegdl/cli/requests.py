"""Turns a fitting command's flags into requests. Flags win over `--set`, which wins over a config file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from eegdl.cli.fitting_flags import FittingFlags
from eegdl.cli.options import reading_settings
from eegdl.config.catalog import load_config, with_settings
from eegdl.config.request import Request, load_request
from eegdl.config.trust import all_code, code_in_space, refuse_untrusted
from eegdl.config.yaml_text import parse_yaml, read_yaml
from eegdl.errors import EegdlError, warn
from eegdl.experiment.ablation import with_variants
from eegdl.experiment.comparison import with_stored_rivals
from eegdl.experiment.folder import RunFolder
from eegdl.usercode import anchored


def parse_settings(items: list[str] | None) -> dict[str, Any]:
    """Return the values of `--set`, each KEY=VALUE, by their dotted keys."""
    settings = {}
    for item in items or []:
        key, equals, value = item.partition("=")
        if not equals:
            raise EegdlError(f"--set '{item}' must have the form KEY=VALUE, such as training.epochs=20.")
        if key in settings:
            warn(f"--set gives {key} twice, and only the last counts. evaluate --vary {key}=A,B compares values.")
        settings[key] = parse_yaml(value, f"--set {key}")
    return settings


def _parse_vary(items: list[str]) -> dict[str, list[Any]]:
    """Return the values of `--vary`, each KEY=A,B, by their dotted keys. A value may be a list, as in `[1,2],[1,3]`."""
    values_by_key: dict[str, list[Any]] = {}
    for item in items:
        key, equals, values = item.partition("=")
        if not equals:
            raise EegdlError(f"--vary '{item}' must have the form KEY=A,B, such as align.mode=none,online.")
        values_by_key.setdefault(key.strip(), []).extend(parse_yaml(f"[{values}]", f"--vary {key}"))
    return values_by_key


def _settings_of_plain_flags(flags: FittingFlags) -> dict[str, Any]:
    """Return the settings of those flags that only stand for a key, as far as they were given."""
    settings = {
        "seed": flags.seed,
        "align.mode": flags.align,
        "training.device": flags.device,
        "training.devices": flags.devices,
        "evaluation.protocol": flags.protocol,
        "evaluation.folds": flags.folds,
        "evaluation.repeats": flags.repeats,
        "evaluation.test_sessions": flags.test_sessions,
        "evaluation.shots": flags.shots,
        "evaluation.seeds": flags.seeds,
        "commands.false_per_minute": flags.false_per_minute,
        "tuning.trials": flags.trials,
        "tuning.sampler": flags.sampler,
        "tuning.folds": flags.inner_folds,
        "tuning.single": flags.single or None,  # a switch that is off was not given
        "tuning.timeout": flags.timeout,
        "tuning.storage": flags.storage,
        "tuning.study": flags.study,
    }
    return {key: value for key, value in settings.items() if value is not None}


def _settings(flags: FittingFlags) -> dict[str, Any]:
    """Return all the settings that the command line gives, by their dotted keys."""
    settings: dict[str, Any] = {}
    if flags.data:
        settings["data.files"] = flags.data
    settings |= parse_settings(flags.settings)
    if flags.test:
        settings["data.test"] = flags.test
    if flags.pool:
        settings["data.pool"] = flags.pool
    if flags.unlabelled:
        settings["data.unlabelled"] = flags.unlabelled
    if flags.init:
        settings["data.init"] = flags.init
    for key, value in reading_settings(vars(flags)).items():
        settings[f"data.{key}"] = value
    settings |= _settings_of_plain_flags(flags)
    if flags.fill_missing:
        settings["data.fill_missing"] = True
    if flags.space:
        settings["tuning.space"] = read_yaml(flags.space)
    return settings


def _with_implied_changes(request: Request, flags: FittingFlags) -> Request:
    """Apply what `--self-paced` and new DATA imply. It comes before the settings, and does not count as given."""
    config = request.config
    changes: dict[str, Any] = {}
    if config.commands is None:
        if flags.self_paced:
            changes["commands"] = {}
        elif flags.false_per_minute is not None:
            raise EegdlError("--false-per-minute is the budget of a self-paced model. Add --self-paced.")
    if flags.data and config.data.files:  # new DATA for a stored run's settings leaves its other files behind
        changes |= {"data.test": [], "data.pool": [], "data.unlabelled": [], "data.init": None}
        if not request.given_under("tuning.storage"):
            changes["tuning.storage"] = None
    return request.with_config(with_settings(config, changes))


def _with_settings_that_apply(rival: Request, settings: dict[str, Any]) -> Request:
    """Apply those settings that a stored rival takes, and warn of the others.

    They were typed for the first model, whose voters a rival may lack.
    """
    try:
        return rival.with_settings(settings)
    except EegdlError:
        for key, value in settings.items():
            try:
                rival = rival.with_settings({key: value})
            except EegdlError as error:
                warn(f"{rival.config.model}: {key} has no effect. {error}")
    return rival


def _load_requests(flags: FittingFlags, models: list[str], config_file: Path | None) -> list[Request]:
    if models:
        return [load_request(model, config_file) for model in models]
    if flags.self_paced and not config_file:
        return [replace(load_request("self-paced"), given=frozenset())]
    return [load_request(file=config_file)]


def _with_pretrained(requests: list[Request], source: str | None) -> list[Request]:
    """Give `--pretrained` to the first model that is one of braindecode's, or else to the very first."""
    if source is None:
        return requests
    index = next((i for i, request in enumerate(requests) if request.braindecode_network), 0)
    changed = list(requests)
    changed[index] = requests[index].with_pretrained(source)
    return changed


def _with_flags(request: Request, flags: FittingFlags, is_stored_rival: bool = False) -> Request:
    settings = _settings(flags)
    if flags.pretrained and not request.config.has_backbone:  # its keys are for the model that has one
        settings = {key: value for key, value in settings.items() if ".pretrained." not in key}
    request = _with_implied_changes(request, flags)
    if is_stored_rival:
        return _with_settings_that_apply(request, settings)
    return request.with_settings(settings)


def _with_rivals(request: Request, flags: FittingFlags) -> list[Request]:
    """Return the one model that `evaluate` was given, and the rivals that the settings or its config name."""
    first, *stored_rivals = _with_pretrained(with_stored_rivals(request), flags.pretrained)
    stored_rivals = [_with_flags(rival, flags, is_stored_rival=True) for rival in stored_rivals]
    first_and_new_rivals = with_stored_rivals(_with_flags(first, flags))
    return [*first_and_new_rivals, *stored_rivals]


def _with_stored_study(request: Request, stored_config: Path) -> Request:
    """Keep a resumed study's storage, space and the like, unless they are given again. A timeout is used up."""
    tuning = load_config(file=stored_config).tuning.model_dump(mode="json") | {"timeout": None}
    kept = {f"tuning.{key}": value for key, value in tuning.items() if not request.given_under(f"tuning.{key}")}
    return request.with_config(with_settings(request.config, kept))


def _code_in(requests: list[Request]) -> set[str]:
    """Return the names of the user's code that the requests would import."""
    names: set[str] = set()
    for request in requests:
        names.update(all_code(request.config))
    return names


def requests_of(flags: FittingFlags, models: list[str], folder: RunFolder) -> list[Request]:
    """Return a request for each model. `--resume` without DATA takes the run's own config.

    The run folder may be someone else's, so code that only its config names is refused without `--trust`.
    """
    stored_config = folder.path / "config.yaml"
    is_evaluation = folder.command == "evaluate"
    resumes = folder.resume and stored_config.exists()
    is_stated_again = flags.data or flags.config or (is_evaluation and models)
    takes_stored_config = resumes and not is_stated_again

    config_file = stored_config if takes_stored_config else flags.config
    loaded = _load_requests(flags, models, config_file)
    if is_evaluation and len(models) < 2:
        requests = _with_rivals(loaded[0], flags)
    else:
        requests = [_with_flags(request, flags) for request in _with_pretrained(loaded, flags.pretrained)]

    if flags.vary and takes_stored_config:
        raise EegdlError(
            "The run's own config holds its variants already. Leave out --vary, or repeat the whole command."
        )
    if flags.vary:
        requests = with_variants(requests, _parse_vary(flags.vary))

    trusted = {anchored(model) for model in models}
    if not takes_stored_config:
        trusted |= _code_in(requests)
    elif flags.space:
        trusted |= set(code_in_space(requests[0].config.tuning.space))
    if resumes and folder.command == "tune":  # only now, as a stored space may name code too
        requests = [_with_stored_study(requests[0], stored_config)]
    if not flags.trust:
        refuse_untrusted(_code_in(requests) - trusted, stored_config)
    return requests
