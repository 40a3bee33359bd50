"""Chooses which of a study's configs to keep, and their weights, from their out-of-fold predictions.

The best of many configs gains over the untuned one by chance alone. With g as the gain and e as its standard error,
the chosen configs therefore get only this share of the vote, and the untuned config the rest:

    share = 1 - (1.5 e / g)²
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

ConfigKey = int | None  # the number of the Optuna trial that tried a config; None is the untuned config
CanMerge = Callable[[Sequence[ConfigKey]], bool]

_GREEDY_ROUNDS = 8
_MOST_TUNED_CONFIGS = 3  # the untuned one may come on top
_PENALTY_PER_CONFIG = 1e-4  # in Brier score: of two mixtures that are as good, the smaller wins
_LEAST_WEIGHT = 0.1
_SELECTION_BIAS = 1.5  # standard errors of gain that choosing among many configs gives by itself


@dataclass(frozen=True)
class Choice:
    """The configs that a study keeps.

    weights: each one's weight in the vote. They sum to 1.
    gain: of the best candidate over the untuned config, in the inner value, whether or not it is kept.
    standard_error: of the gain.
    """

    weights: dict[ConfigKey, float]
    gain: float
    standard_error: float


def brier_scores(probabilities: np.ndarray, one_hot: np.ndarray) -> np.ndarray:
    """Return each EEG trial's Brier score: the sum over classes of (probability - one-hot label)².

    The arguments broadcast to (n_trials, n_classes).
    """
    return np.asarray(np.square(probabilities - one_hot).sum(-1))


def _tuned_share(gain: float, standard_error: float) -> float:
    """Return the share of the module's formula. It is negative for a gain under 1.5 standard errors, and 0 for none."""
    if gain > 0:
        return 1 - (_SELECTION_BIAS * standard_error / gain) ** 2
    return 0.0


def _clustered_standard_error(values: np.ndarray, blocks: np.ndarray) -> float:
    """Return the standard error of the mean of n values, of which those in one block may be correlated.

    It is sqrt(sum over blocks of d²) / n, where d is the sum of a block's deviations from the mean.
    """
    _, block_numbers = np.unique(blocks, return_inverse=True)
    block_deviations = np.bincount(block_numbers, values - float(values.mean()))
    return float(np.linalg.norm(block_deviations) / len(values))


def _mixture_scores(
    mixture: Sequence[ConfigKey], predictions: Mapping[ConfigKey, np.ndarray], one_hot: np.ndarray
) -> np.ndarray:
    """Return the Brier scores of these configs' mean prediction. A config counts as often as it is listed."""
    mean_prediction = np.mean([predictions[key] for key in mixture], 0)
    return brier_scores(mean_prediction, one_hot)


def _greedy_mixture(
    predictions: Mapping[ConfigKey, np.ndarray], one_hot: np.ndarray, can_merge: CanMerge, n_rounds: int
) -> list[ConfigKey]:
    """Add the config that helps most in each round, with replacement. Return the best of the rounds' mixtures."""

    def mean_score(mixture: Sequence[ConfigKey]) -> float:
        return float(_mixture_scores(mixture, predictions, one_hot).mean())

    def best_addition(mixture: list[ConfigKey]) -> ConfigKey:
        members = list(dict.fromkeys(mixture))
        is_full = len(set(members) - {None}) >= _MOST_TUNED_CONFIGS
        allowed = members if is_full else list(predictions)
        candidates = dict.fromkeys([None, *allowed])  # the untuned config comes first, so that it wins a tie
        ranked = sorted(candidates, key=lambda key: mean_score([*mixture, key]))
        return next(key for key in ranked if key in members or can_merge([*members, key]))

    def penalised_score(mixture: list[ConfigKey]) -> float:
        return mean_score(mixture) + _PENALTY_PER_CONFIG * len(set(mixture))

    mixtures = []
    mixture: list[ConfigKey] = []
    for _ in range(n_rounds):
        mixture = [*mixture, best_addition(mixture)]
        mixtures.append(mixture)
    return min(mixtures, key=penalised_score)


def _without_small_weights(weights: dict[ConfigKey, float]) -> dict[ConfigKey, float]:
    """Drop the weights under 0.1, though never the largest, and scale the others to a sum of 1."""
    least = min(_LEAST_WEIGHT, max(weights.values()))
    kept = {key: weight for key, weight in weights.items() if weight >= least}
    total = sum(kept.values())
    return {key: weight / total for key, weight in kept.items()}


def choose_mixture(
    predictions: Mapping[ConfigKey, np.ndarray],
    one_hot: np.ndarray,
    blocks: np.ndarray,
    can_merge: CanMerge,
    single: bool = False,
) -> Choice:
    """Add configs greedily, then shrink them toward the untuned one: the more, the less sure their gain is.

    predictions: each config's out-of-fold probabilities, (n_trials, n_classes).
    one_hot: the labels, (n_trials, n_classes).
    blocks: (n_trials,). EEG trials of one block do not count as independent.
    can_merge: says whether these configs can be one model.
    single: keep only one config.
    """
    n_rounds = 1 if single else _GREEDY_ROUNDS
    mixture = _greedy_mixture(predictions, one_hot, can_merge, n_rounds)
    scores = _mixture_scores(mixture, predictions, one_hot)
    gains = _mixture_scores([None], predictions, one_hot) - scores
    gain = float(gains.mean())
    standard_error = _clustered_standard_error(gains, blocks)

    class_frequencies = one_hot.mean(0)
    beats_guessing = scores.mean() < brier_scores(class_frequencies, one_hot).mean()
    share = _tuned_share(gain, standard_error)
    if not beats_guessing or share < _LEAST_WEIGHT:
        return Choice({None: 1.0}, gain, standard_error)

    weights = {key: count / len(mixture) for key, count in Counter(mixture).most_common()}
    if not single and can_merge([*weights, None]):
        weights = {key: share * weight for key, weight in weights.items()}
        weights[None] = weights.get(None, 0.0) + 1 - share
    return Choice(_without_small_weights(weights), gain, standard_error)


def choose_one(scores: Mapping[ConfigKey, np.ndarray]) -> Choice:
    """Choose the config with the best mean score, or the untuned one if choosing among many could explain its gain.

    scores: each config's score for each cue, (n_cues,). Higher is better.
    """
    best = max([None, *scores], key=lambda key: scores[key].mean())
    gains = scores[best] - scores[None]
    gain = float(gains.mean())
    standard_error = float(gains.std() / np.sqrt(len(gains)))
    if _tuned_share(gain, standard_error) >= _LEAST_WEIGHT:
        return Choice({best: 1.0}, gain, standard_error)
    return Choice({None: 1.0}, gain, standard_error)
