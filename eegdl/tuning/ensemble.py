"""From the trials' out-of-fold predictions to one model: a few configs, merged."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegdl.config.catalog import validate
from eegdl.config.schema import Config
from eegdl.config.training import OF_THE_RUN
from eegdl.config.voters import AnyVoter

_ROUNDS = 8
_MOST_CONFIGS = 4
_LEAST_WEIGHT = 0.1
_SELECTION_BIAS = 1.5  # standard errors of gain that choosing among many configs gives by itself
_MOST_BANDS = 24


@dataclass(frozen=True)
class Choice:
    """weights: by trial number; None is the untuned config. gain: in the inner value, with its standard error."""

    weights: dict[int | None, float]
    gain: float
    error: float


def losses(probabilities: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Each trial's Brier score."""
    return np.asarray(np.square(probabilities - goals).sum(-1))


def _trust(gain: float, error: float) -> float:
    """The share of a gain that is more than choosing among many configs gives by itself: 1 - (1.5 * error / gain)²."""
    return 1 - (_SELECTION_BIAS * error / gain) ** 2 if gain > 0 else 0.0


def choose(
    predictions: Mapping[int | None, np.ndarray],
    goals: np.ndarray,
    blocks: np.ndarray,
    can_join: Callable[[Sequence[int | None]], bool],
    single: bool = False,
) -> Choice:
    """Add configs greedily, then shrink them toward the untuned one: the more, the less sure their gain is."""

    def mixed(keys: Sequence[int | None]) -> np.ndarray:
        return losses(np.mean([predictions[key] for key in keys], 0), goals)

    picks: list[int | None] = []
    steps = []
    for _ in range(1 if single else _ROUNDS):
        allowed = picks if len(set(picks) - {None}) >= _MOST_CONFIGS - 1 else list(predictions)
        ranked = sorted(dict.fromkeys([None, *allowed]), key=lambda key: mixed([*picks, key]).mean())
        picks = [*picks, next(key for key in ranked if key in picks or can_join([*dict.fromkeys(picks), key]))]
        steps.append(picks)
    picks = min(steps, key=lambda keys: mixed(keys).mean() + 1e-4 * len(set(keys)))
    gains = mixed([None]) - mixed(picks)
    gain = float(gains.mean())
    error = float(np.linalg.norm(np.bincount(np.unique(blocks, return_inverse=True)[1], gains - gain)) / len(gains))
    guessing = losses(goals.mean(0), goals).mean()
    trust = _trust(gain, error) if mixed(picks).mean() < guessing else 0.0
    if trust < _LEAST_WEIGHT:
        return Choice({None: 1.0}, gain, error)
    weights = {key: count / len(picks) for key, count in Counter(picks).most_common()}
    if not single and can_join([*weights, None]):
        weights = {key: trust * weight for key, weight in weights.items()}
        weights[None] = weights.get(None, 0.0) + 1 - trust
    kept = {key: weight for key, weight in weights.items() if weight >= min(_LEAST_WEIGHT, max(weights.values()))}
    return Choice({key: weight / sum(kept.values()) for key, weight in kept.items()}, gain, error)


def choose_one(scores: Mapping[int | None, np.ndarray]) -> Choice:
    """The config with the best mean of each cue's score, unless choosing among many could explain its gain."""
    best = max([None, *scores], key=lambda number: scores[number].mean())
    gains = scores[best] - scores[None]
    gain = float(gains.mean())
    error = float(gains.std() / np.sqrt(len(gains)))
    return Choice({best if _trust(gain, error) >= _LEAST_WEIGHT else None: 1.0}, gain, error)


def _shared(config: Config, with_pool: bool) -> dict[str, Any]:
    """What one model has only once."""
    free: dict[str, Any] = {"voters": True, "data": {"window"}, "csp": {"filters", "most_rows", "betas", "gammas"}}
    free["training"] = set(type(config.training).model_fields) - set(OF_THE_RUN) - {"pretrain_once"}
    free |= {} if config.filterbank.sums else {"filterbank": {"bands"}}
    return config.model_dump(
        exclude={"voters": {"__all__": {"weight"}}} if with_pool and config.pretrains_once else free
    )


def can_merge(configs: Sequence[Config], with_pool: bool) -> bool:
    first = configs[0]
    bands = {band for config in configs for band in config.filterbank.bands}
    if len(configs) > 1 and (first.select.channels or first.select.bands or len(bands) > _MOST_BANDS):
        return False
    return all(_shared(config, with_pool) == _shared(first, with_pool) for config in configs)


def _vote_weight(voter: AnyVoter, n_trials: int) -> float:
    """Its weight in its own config's vote, before the shares are summed to 1."""
    half = getattr(voter, "half_trials", 0)
    return voter.weight * (half if voter.kind == "prior" else n_trials) / (n_trials + half)


def _changed(settings: Any, base: Any) -> dict[str, Any]:
    return {
        key: value
        for key, value in settings.model_dump(mode="json").items()
        if getattr(settings, key) != getattr(base, key)
    }


def merge(
    weighted: Sequence[tuple[Config, float]], usual: tuple[float, float], n_trials: int, with_pool: bool
) -> Config:
    """One config with the voters of all. Its window and bands span theirs, and each voter sees its own part."""
    if len(weighted) == 1:
        return weighted[0][0]
    base = weighted[0][0]
    windows = [config.data.window or usual for config, _ in weighted]
    whole = min(start for start, _ in windows), max(stop for _, stop in windows)
    bands = list(dict.fromkeys(band for config, _ in weighted for band in config.filterbank.bands))
    bands = base.filterbank.bands if base.filterbank.sums else bands
    voters: dict[str, dict[str, Any]] = {}
    for k, ((config, share), window) in enumerate(zip(weighted, windows, strict=True)):
        members = config.taking_part(with_pool).voters
        total = sum(_vote_weight(voter, n_trials) for voter in members.values())
        for name, voter in members.items():
            entry = voter.model_dump(mode="json")
            sees = voter.sees.model_dump(exclude_none=True) if voter.sees else {}
            if config.filterbank.bands != bands:
                places = [bands.index(band) for band in config.filterbank.bands]
                sees["bands"] = [places[band] for band in sees.get("bands", range(len(places)))]
            entry["sees"] = ({} if window == whole else {"window": window}) | sees or None
            if "csp" in entry:
                entry["csp"] = _changed(config.csp, base.csp) | entry["csp"]
            if "training" in entry:
                entry["training"] = _changed(config.training, base.training) | entry["training"]
            twin = next((other for other in voters.values() if other | {"weight": 0} == entry | {"weight": 0}), None)
            if twin is None:
                voters[f"{name}-{k + 1}" if name in voters else name] = twin = entry | {"weight": 0.0}
            twin["weight"] = round(twin["weight"] + share * voter.weight / total, 4)
    tree = base.model_dump(mode="json")
    tree["data"]["window"] = None if whole == usual and not base.data.window else whole
    tree["filterbank"]["bands"] = bands
    return validate(tree | {"voters": voters})
