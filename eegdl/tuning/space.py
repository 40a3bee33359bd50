"""Checks a search space, and turns its parameters into configs. Any setting may have a range or a list of choices.

A parameter is a setting's value as Optuna holds it: a number of a range, or a choice as JSON text, which any storage
keeps and the dashboard shows.
"""

import json
from collections.abc import Mapping
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from eegdl.config.catalog import setting, with_settings
from eegdl.config.request import Request, with_exact_steps
from eegdl.config.schema import Config
from eegdl.config.trust import all_code, refuse_untrusted
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError
from eegdl.tuning.unit_cube import from_unit, to_unit

_FIXED_PREFIXES = ("data.", "evaluation.", "tuning.", "model", "training.device", "training.nodes")
_TUNABLE_DATA_KEYS = ("data.window", "data.channels")


def settings_of(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that an Optuna trial's parameters stand for."""
    settings = dict(parameters)
    for key, value in parameters.items():
        if isinstance(value, str):
            settings[key] = json.loads(value)
    return settings


def _is_range(entry: Any) -> bool:
    return isinstance(entry, Mapping) and {"low", "high"} <= set(entry) <= {"low", "high", "log", "step"}


def _distribution(key: str, entry: Any) -> BaseDistribution:
    """Return the distribution of a list of choices or of a range, and refuse any other entry."""
    if isinstance(entry, list) and entry:
        distinct_choices = dict.fromkeys(json.dumps(choice) for choice in entry)
        return CategoricalDistribution(list(distinct_choices))
    if not _is_range(entry):
        raise EegdlError(
            f"Search space, {key}: give a list of choices, or low and high (and log or step); found {entry!r}."
        )
    try:
        if not entry["low"] < entry["high"]:
            raise ValueError("the range is empty: low must be under high")
        if all(isinstance(entry.get(name, 1), int) for name in ("low", "high", "step")):
            return IntDistribution(**entry)
        return FloatDistribution(**entry)
    except (TypeError, ValueError) as error:
        raise EegdlError(f"Search space, {key}: {entry!r}: {error}.") from error


def _nearest_parameter(distribution: Any, value: Any) -> Any:
    """Return the parameter for a setting's value: the nearest of a range; the equal choice, or else the first."""
    if isinstance(distribution, CategoricalDistribution):
        for choice in distribution.choices:
            if json.loads(str(choice)) == value:
                return choice
        return distribution.choices[0]
    if value is None:
        value = distribution.low
    value = min(max(value, distribution.low), distribution.high)
    if distribution.step:
        return from_unit(distribution, to_unit(distribution, value))
    return value


class Space:
    """A checked search space: each choice and each end of a range makes a valid config.

    entries: for each dotted key, a list of choices or a range.
    config: the untuned one.
    trials: those of the search, which must have every window and channel that the space names.
    usual_window: the window of a config that names none, if `trials` span more.
    short_list: the changes to try first. Only the default space has one.
    """

    def __init__(
        self,
        entries: Mapping[str, Any],
        config: Config,
        trials: Trials,
        usual_window: tuple[float, float] | None = None,
        short_list: list[dict[str, Any]] | None = None,
    ) -> None:
        if not entries:
            raise EegdlError("The search space is empty. Give it lines such as `training.lr: {low: 1e-3, high: 0.1}`.")
        self.config = config
        self.usual_window = usual_window or trials.window
        self.is_default = short_list is not None
        self.short_list = short_list or []
        self.distributions: dict[str, BaseDistribution] = {}
        self.extremes: list[Request] = []  # one for each choice and each end of a range
        for key, entry in entries.items():
            self._add(key, entry, trials)
        self._trusted_code = set(all_code(config))
        for request in self.extremes:
            self._trusted_code.update(all_code(request.config))

    def _add(self, key: str, entry: Any, trials: Trials) -> None:
        if key.startswith(_FIXED_PREFIXES) and key not in _TUNABLE_DATA_KEYS:
            raise EegdlError(f"Search space: {key} cannot be tuned, because all trials of a study share it.")
        distribution = _distribution(key, entry)
        values = entry if isinstance(entry, list) else [entry["low"], entry["high"]]
        requests = [self._checked_request(key, value, trials) for value in values]
        if isinstance(distribution, IntDistribution) and isinstance(setting(requests[-1].config, key), float):
            distribution = FloatDistribution(**entry)  # `low: 0, high: 1` for a share
        self.distributions[key] = distribution
        self.extremes += requests

    def _checked_request(self, key: str, value: Any, trials: Trials) -> Request:
        """Return the untuned config with one setting changed. Refuse a value that is invalid, or beyond the trials."""
        try:
            request = Request(self.config).with_settings({key: value})
            data = request.config.data
            window = None if request.config.commands else data.window
            trials[:1].view(data.channels, window)
        except EegdlError as error:
            raise EegdlError(f"Search space, {key}: {error}") from error
        return request

    @property
    def has_only_choices(self) -> bool:
        return all(isinstance(distribution, CategoricalDistribution) for distribution in self.distributions.values())

    def with_explicit_window(self, config: Config) -> Config:
        """Give the usual window to a cued config that names none, as the trials of the search may span more."""
        if config.data.window or config.commands:
            return config
        return with_settings(config, {"data.window": list(self.usual_window)})

    def apply(self, params: Mapping[str, Any]) -> Config:
        """Return the untuned config, changed by an Optuna trial's parameters.

        They come from a study's storage, so they may name no code that the user has not.
        """
        settings = settings_of(params)
        config = with_settings(self.config, settings)
        is_the_users_space = self.config.tuning.space is not None
        if is_the_users_space:
            config = with_exact_steps(config, settings)
        refuse_untrusted(set(all_code(config)) - self._trusted_code, "The study")
        return config

    def preset_parameters(self, trial_number: int) -> dict[str, Any]:
        """Return the parameters of trial 0, or of a trial of the short list that follows it. Later ones have none.

        Trial 0 is listed under the nearest parameters, but runs the config as it is, even outside the space.
        """
        if trial_number > len(self.short_list):
            return {}
        changes = self.short_list[trial_number - 1] if trial_number else {}
        config = with_settings(self.with_explicit_window(self.config), changes)
        return {
            key: _nearest_parameter(distribution, setting(config, key))
            for key, distribution in self.distributions.items()
        }
