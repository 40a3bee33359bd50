"""Merges several weighted configs into one, whose model votes as theirs would together."""

from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel

from eegdl.config.catalog import validate
from eegdl.config.schema import Config
from eegdl.config.training import SHARED_TRAINING_KEYS
from eegdl.config.voters import AnyVoter

Span = tuple[float, float]  # a window in seconds after the cue, or a band in Hz
VoterSettings = dict[str, Any]  # as they stand in a config file

_MOST_BANDS = 24


def _model_wide_settings(config: Config, with_pool: bool) -> dict[str, Any]:
    """Return the settings that a model has only once, so that configs must agree in them to be merged."""
    if with_pool and config.pretrains_once:
        return config.model_dump(exclude={"voters": {"__all__": {"weight"}}})
    training_keys = set(type(config.training).model_fields)
    may_differ: dict[str, Any] = {
        "voters": True,
        "data": {"window"},
        "csp": {"filters", "most_rows", "betas", "gammas"},
        "training": training_keys - set(SHARED_TRAINING_KEYS) - {"pretrain_once"},
    }
    if not config.filterbank.sums:
        may_differ["filterbank"] = {"bands"}
    return config.model_dump(exclude=may_differ)


def can_merge(configs: Sequence[Config], with_pool: bool) -> bool:
    """Return whether `merge` can make one model of these configs."""
    first = configs[0]
    bands = {band for config in configs for band in config.filterbank.bands}
    selects_inputs = first.select.channels or first.select.bands
    if len(configs) > 1 and (selects_inputs or len(bands) > _MOST_BANDS):
        return False
    required = _model_wide_settings(first, with_pool)
    return all(_model_wide_settings(config, with_pool) == required for config in configs)


def _effective_weight(voter: AnyVoter, n_trials: int) -> float:
    """Return a voter's weight in its own config's vote, before the weights are scaled to a sum of 1.

    With w as its `weight`, h as its `half_trials` and n training trials, that is w h / (n + h) for the prior, and
    w n / (n + h) for any other voter.
    """
    half_trials = getattr(voter, "half_trials", 0)
    if voter.kind == "prior":
        return voter.weight * half_trials / (n_trials + half_trials)
    return voter.weight * n_trials / (n_trials + half_trials)


def _differing(section: BaseModel, base: BaseModel) -> dict[str, Any]:
    """Return the settings of a config's section that are not those of `base`."""
    values = section.model_dump(mode="json")
    return {key: value for key, value in values.items() if getattr(section, key) != getattr(base, key)}


def _merged_bands(configs: Sequence[Config]) -> list[Span]:
    first = configs[0].filterbank
    if first.sums:  # then all have the same bands, and the sums count on their positions
        return first.bands
    return list(dict.fromkeys(band for config in configs for band in config.filterbank.bands))


def _visible_part(
    voter: AnyVoter, config: Config, window: Span | None, merged_bands: list[Span]
) -> dict[str, Any] | None:
    """Return the `sees` that shows a voter of `config` the same input in the merged model.

    window: that of `config`; None if the merged model has the same.
    """
    sees: dict[str, Any] = {}
    if window is not None:
        sees["window"] = window
    if voter.sees:
        sees |= voter.sees.model_dump(exclude_none=True)
    if config.filterbank.bands != merged_bands:
        new_positions = [merged_bands.index(band) for band in config.filterbank.bands]
        old_positions = sees.get("bands", range(len(new_positions)))
        sees["bands"] = [new_positions[position] for position in old_positions]
    return sees or None


def _voter_settings(voter: AnyVoter, config: Config, base: Config) -> VoterSettings:
    """Return the settings that make a voter of `config` train the same among the other settings of `base`."""
    settings = voter.model_dump(mode="json")
    if "csp" in settings:
        settings["csp"] = _differing(config.csp, base.csp) | settings["csp"]
    if "training" in settings:
        settings["training"] = _differing(config.training, base.training) | settings["training"]
    return settings


def _find_twin(voters: dict[str, VoterSettings], settings: VoterSettings) -> VoterSettings | None:
    """Return the voter that differs from `settings` only in its weight, if there is one."""
    no_weight = {"weight": 0}
    for other in voters.values():
        if (other | no_weight) == (settings | no_weight):
            return other
    return None


def merge(
    weighted_configs: Sequence[tuple[Config, float]], usual_window: Span, n_trials: int, with_pool: bool
) -> Config:
    """Return one config with the voters of all. Its window and bands span theirs, and each voter sees its own part.

    A voter's new weight is s w / W: s is its config's weight, w its `weight`, and W the sum of the effective weights
    in its config. Voters that are otherwise equal become one, with the sum of their weights.

    weighted_configs: each config with its weight. The first gives the settings that the model has only once.
    usual_window: that of a config that names none.
    n_trials: the training trials, on which the effective weights depend.
    """
    configs = [config for config, _ in weighted_configs]
    base = configs[0]
    if len(configs) == 1:
        return base
    windows = [config.data.window or usual_window for config in configs]
    merged_window = min(start for start, _ in windows), max(stop for _, stop in windows)
    merged_bands = _merged_bands(configs)

    voters: dict[str, VoterSettings] = {}
    for index, (config, config_weight) in enumerate(weighted_configs):
        narrower_window = None if windows[index] == merged_window else windows[index]
        members = config.taking_part(with_pool).voters
        total_weight = sum(_effective_weight(voter, n_trials) for voter in members.values())
        for name, voter in members.items():
            settings = _voter_settings(voter, config, base)
            settings["sees"] = _visible_part(voter, config, narrower_window, merged_bands)
            merged_voter = _find_twin(voters, settings)
            if merged_voter is None:
                merged_voter = settings | {"weight": 0.0}
                free_name = f"{name}-{index + 1}" if name in voters else name
                voters[free_name] = merged_voter
            added_weight = config_weight * voter.weight / total_weight
            merged_voter["weight"] = round(merged_voter["weight"] + added_weight, 4)

    tree = base.model_dump(mode="json")
    if base.data.window or merged_window != usual_window:
        tree["data"]["window"] = merged_window
    tree["filterbank"]["bands"] = merged_bands
    tree["voters"] = voters
    return validate(tree)
