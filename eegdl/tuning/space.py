"""Search spaces: a range or a list of choices for any setting."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from eegdl.config.catalog import setting, with_settings
from eegdl.config.schema import Config
from eegdl.config.trust import all_code, refuse_untrusted
from eegdl.config.voters import BUILT_IN, AnyVoter
from eegdl.config.yaml_text import read_yaml
from eegdl.data.trials import Trials
from eegdl.decoder.fitting import view
from eegdl.errors import EegdlError
from eegdl.tuning.sampler import from_unit, to_unit

_FIXED = ("data.", "evaluation.", "model", "training.device", "training.nodes")


def _of_voter(name: str, voter: AnyVoter) -> dict[str, Any]:
    space: dict[str, Any] = {}
    formula = {"window": [4, 5, 7, 10], "pooling": ["mean", "max", "min", "farthest", "mean-without-max"]}
    if voter.kind == "covariance":
        space["gamma"] = {"low": 0.01, "high": 0.5, "log": True}
        space |= {"views.0.lags": {"low": 1, "high": 4}, "views.0.segments": {"low": 1, "high": 4}}
    elif voter.kind == "classical" and voter.features == "formula":
        space |= {f"formula.{key}": choices for key, choices in formula.items()}
    elif voter.kind == "network" and voter.module in BUILT_IN:
        space["options.dropout"] = {"low": 0.1, "high": 0.7}
        if width := voter.options.get("width"):
            space["options.width"] = sorted({max(1, width // 2), width})
        space |= {f"options.{key}": choices for key, choices in formula.items() if key in voter.options}
    return {f"voters.{name}.{key}": entry for key, entry in space.items()}


def default_space(config: Config, trials: Trials, with_pool: bool) -> dict[str, Any]:
    """Ranges around the config's own values, for the stages that it has."""
    config, (start, stop), (low, high) = config.taking_part(with_pool), trials.window, config.filterbank.bands[0]
    spans = [(0, 1), (0.125, 1), (0, 0.75), (0.125, 0.75)]
    space: dict[str, Any] = {"data.window": [[round(start + share * (stop - start), 3) for share in s] for s in spans]}
    if high - low > 10:
        space["filterbank.bands.0"] = [[low, high], [low + 2, high], [low, high - 6], [low, low + 8]]
    for name, voter in config.voters.items():
        space |= _of_voter(name, voter)
    if any(getattr(v, "uses_csp", False) or getattr(v, "features", "") == "csp" for v in config.voters.values()):
        space["csp.filters"] = sorted({2, 4, 6, config.csp.filters})
        space["csp.gammas"] = [config.csp.gammas, [0.01], [0.1], [0.3]]
        space |= {"csp.betas": [config.csp.betas, [0], [0.2], [0.4]]} if with_pool else {}
    if config.networks:
        if config.training.epochs is None:
            space["training.steps"] = sorted({max(1, config.training.steps * k // 3) for k in (1, 2, 3)})
        space["training.lr"] = {"low": config.training.lr / 4, "high": config.training.lr * 3, "log": True}
    return space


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

    def __init__(self, entries: Mapping[str, Any], config: Config, trials: Trials) -> None:
        if not entries:
            raise EegdlError("The search space is empty. Give it lines such as `training.lr: {low: 1e-3, high: 0.1}`.")
        self.config, self.trials, self.distributions = config, trials, dict[str, BaseDistribution]()
        self.is_default, self.code = False, set(all_code(config))
        for key, entry in entries.items():
            if key.startswith(_FIXED) and key not in ("data.window", "data.channels"):
                raise EegdlError(f"Search space: {key} cannot be tuned, because all trials of a study share it.")
            distribution = _distribution(key, entry)
            ends = (
                distribution.choices
                if isinstance(distribution, CategoricalDistribution)
                else (entry["low"], entry["high"])
            )
            try:
                for end in ends:
                    changed = self._changed({key: end})
                    self.code |= set(all_code(changed))
                    view(trials[:1], changed)
            except EegdlError as error:
                raise EegdlError(f"Search space, {key}: {error}") from error
            if isinstance(distribution, IntDistribution) and isinstance(setting(changed, key), float):
                distribution = FloatDistribution(**entry)  # `low: 0, high: 1` for a share
            self.distributions[key] = distribution

    @classmethod
    def load(cls, source: Path | Mapping[str, Any] | None, config: Config, trials: Trials, with_pool: bool) -> "Space":
        entries = read_yaml(source) if isinstance(source, Path) else source
        space = cls(default_space(config, trials, with_pool) if entries is None else entries, config, trials)
        space.is_default = entries is None
        return space

    def _changed(self, params: Mapping[str, Any]) -> Config:
        return with_settings(self.config, {k: json.loads(v) if isinstance(v, str) else v for k, v in params.items()})

    def apply(self, params: Mapping[str, Any]) -> Config:
        """The parameters come from a study's storage, so they may name no code that the user has not."""
        refuse_untrusted(set(all_code(config := self._changed(params))) - self.code, "The study")
        return config

    def untuned(self) -> dict[str, Any]:
        """The parameters that trial 0 is listed under. It runs the config as it is, even outside the space."""
        params: dict[str, Any] = {}
        for key, d in self.distributions.items():
            value = list(self.trials.window) if key == "data.window" else setting(self.config, key)
            if isinstance(d, CategoricalDistribution):
                params[key] = next((choice for choice in d.choices if json.loads(str(choice)) == value), d.choices[0])
            elif isinstance(d, IntDistribution | FloatDistribution):
                inside = min(max(d.low if value is None else value, d.low), d.high)
                params[key] = from_unit(d, to_unit(d, inside)) if d.step else inside
        return params
