"""Prepares the models of a comparison: each keeps its own settings, but for those that make the trials and splits."""

from collections.abc import Sequence

from eegdl.config.catalog import setting, validate, with_settings
from eegdl.config.request import Request
from eegdl.errors import EegdlError, listing, warn

_SHARED_KEYS = (
    "data.files", "data.test", "data.init", "data.events", "data.classes", "data.sfreq", "data.unit", "data.labels",
    "data.axes", "data.names", "data.keep_rejected", "evaluation.protocol", "evaluation.folds", "evaluation.repeats",
    "evaluation.test_sessions", "evaluation.shots", "evaluation.seeds",
)  # fmt: skip
_CUE_LENGTH_KEYS = ("data.window", "commands.cue_seconds")  # shared too in a self-paced comparison


def with_stored_rivals(request: Request) -> list[Request]:
    """Return the request, and one for each rival that its config holds, as that of an `evaluate` run does."""
    config = request.config
    rivals = [validate(rival) for rival in config.evaluation.rivals]
    requests = [request.with_config(with_settings(config, {"evaluation.rivals": []}))]
    for rival in rivals:
        if config.data.files and not rival.data.files and not rival.data.pool:  # it names no data of its own
            rival = with_settings(rival, {"data.pool": config.data.pool})
        requests.append(Request.stored(rival))
    return requests


def shared_keys(first: Request) -> tuple[str, ...]:
    """Return the settings that all compared models take from the first."""
    return _SHARED_KEYS + _CUE_LENGTH_KEYS if first.config.commands else _SHARED_KEYS


def _with_shared_settings(request: Request, first: Request) -> Request:
    """Give a rival the first model's settings for trials and splits, and warn of its own that this overrules."""
    keys = shared_keys(first)
    shared = {key: setting(first.config, key) for key in keys}
    overruled = [key for key in keys if request.given_under(key) and setting(request.config, key) != shared[key]]
    if overruled:
        warn(
            f"{request.config.model}: its {listing(overruled)} has no effect. Compared models meet the same trials and "
            f"splits, as {first.config.model}, the first, states them."
        )
    return request.with_config(with_settings(request.config, shared))


def on_equal_terms(requests: Sequence[Request]) -> list[Request]:
    """Return the requests such that all meet the same trials and splits, and refuse models that cannot be compared."""
    first, *rivals = requests
    if len({request.config.model for request in requests}) < len(requests):
        raise EegdlError(
            "The same --model is given twice, or a setting overrules what --vary had made the models differ in. "
            "In Python, name each in a dict."
        )
    if len({request.config.commands is None for request in requests}) > 1:
        raise EegdlError(
            "A self-paced model is scored on its commands and a cued one on its trials, so they cannot be compared. "
            "Add --self-paced to make all self-paced."
        )
    return [first, *(_with_shared_settings(rival, first) for rival in rivals)]
