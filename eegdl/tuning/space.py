"""Search spaces: a range or a list of choices for any setting."""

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
from eegdl.tuning.sampler import from_unit, to_unit

_FIXED = ("data.", "evaluation.", "tuning.", "model", "training.device", "training.nodes")


def _distribution(key: str, entry: Any) -> BaseDistribution:
    """Choices are stored as JSON, which any storage keeps and the dashboard shows."""
    if isinstance(entry, list) and entry:
        return CategoricalDistribution(list(dict.fromkeys(json.dumps(choice) for choice in entry)))
    if not isinstance(entry, Mapping) or not {"low", "high"} <= set(entry) <= {"low", "high", "log", "step"}:
        raise EegdlError(
            f"Search space, {key}: give a list of choices, or low and high (and log or step); found {entry!r}."
        )
    try:
        if not entry["low"] < entry["high"]:
            raise ValueError("the range is empty: low must be under high")
        whole = all(isinstance(entry.get(name, 1), int) for name in ("low", "high", "step"))
        return IntDistribution(**entry) if whole else FloatDistribution(**entry)
    except (TypeError, ValueError) as error:
        raise EegdlError(f"Search space, {key}: {entry!r}: {error}.") from error


class Space:
    """A checked search space: each choice and each end of a range makes a valid config."""

    def __init__(
        self,
        entries: Mapping[str, Any],
        config: Config,
        trials: Trials,
        usual: tuple[float, float] | None = None,
        starts: list[dict[str, Any]] | None = None,
    ) -> None:
        """usual: the window of a config that names none, if `trials` span more.

        starts: the changes to try first. Only the default space has them.
        """
        if not entries:
            raise EegdlError("The search space is empty. Give it lines such as `training.lr: {low: 1e-3, high: 0.1}`.")
        self.config = config
        self.usual = usual or trials.window
        self.is_default = starts is not None
        self.starts = starts or []
        self.ends: list[Request] = []  # one for each choice and each end of a range
        self.distributions = {key: self._checked(key, entry, trials) for key, entry in entries.items()}
        self.code = {name for request in [Request(config), *self.ends] for name in all_code(request.config)}

    def _checked(self, key: str, entry: Any, trials: Trials) -> BaseDistribution:
        if key.startswith(_FIXED) and key not in ("data.window", "data.channels"):
            raise EegdlError(f"Search space: {key} cannot be tuned, because all trials of a study share it.")
        distribution = _distribution(key, entry)
        try:
            for end in entry if isinstance(entry, list) else (entry["low"], entry["high"]):
                request = Request(self.config).with_settings({key: end})
                data = request.config.data
                trials[:1].view(data.channels, None if request.config.commands else data.window)
                self.ends.append(request)
        except EegdlError as error:
            raise EegdlError(f"Search space, {key}: {error}") from error
        if isinstance(distribution, IntDistribution) and isinstance(setting(request.config, key), float):
            return FloatDistribution(**entry)  # `low: 0, high: 1` for a share
        return distribution

    @property
    def only_choices(self) -> bool:
        return all(isinstance(d, CategoricalDistribution) for d in self.distributions.values())

    def windowed(self, config: Config) -> Config:
        return (
            config
            if config.data.window or config.commands
            else with_settings(config, {"data.window": list(self.usual)})
        )

    def _changed(self, params: Mapping[str, Any]) -> Config:
        settings = {key: json.loads(value) if isinstance(value, str) else value for key, value in params.items()}
        config = with_settings(self.config, settings)
        is_the_users_space = self.config.tuning.space is not None
        return with_exact_steps(config, settings) if is_the_users_space else config

    def apply(self, params: Mapping[str, Any]) -> Config:
        """The parameters come from a study's storage, so they may name no code that the user has not."""
        refuse_untrusted(set(all_code(config := self._changed(params))) - self.code, "The study")
        return config

    def start(self, number: int) -> dict[str, Any]:
        """The parameters of that trial of the short list; none beyond it.

        Trial 0 is listed under the nearest, but runs the config as it is, even outside the space.
        """
        if number > len(self.starts):
            return {}
        params: dict[str, Any] = {}
        config = with_settings(self.windowed(self.config), self.starts[number - 1] if number else {})
        for key, d in self.distributions.items():
            value = setting(config, key)
            if isinstance(d, CategoricalDistribution):
                params[key] = next((choice for choice in d.choices if json.loads(str(choice)) == value), d.choices[0])
            elif isinstance(d, IntDistribution | FloatDistribution):
                inside = min(max(d.low if value is None else value, d.low), d.high)
                params[key] = from_unit(d, to_unit(d, inside)) if d.step else inside
        return params
