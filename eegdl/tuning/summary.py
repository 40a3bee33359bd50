"""What a study leaves in `metrics.json`, for the report."""

import contextlib
import json
import warnings
from typing import Any

import optuna
from optuna.trial import FrozenTrial, TrialState

from eegdl.metrics.verdict import trials_to_rank
from eegdl.tuning.ensemble import Choice
from eegdl.tuning.objective import Objective
from eegdl.tuning.search import DONE, is_untuned


def _settings_of(trial: FrozenTrial) -> dict[str, Any]:
    if is_untuned(trial):
        return {}
    return {key: json.loads(value) if isinstance(value, str) else value for key, value in trial.params.items()}


def _importances(study: optuna.Study, n_settings: int) -> dict[str, float]:
    """None for a study so small that the ranking would be noise."""
    if len(study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,))) >= trials_to_rank(n_settings):
        with warnings.catch_warnings(), contextlib.suppress(RuntimeError, ValueError):
            warnings.simplefilter("ignore")
            return {key: float(value) for key, value in optuna.importance.get_param_importances(study).items()}
    return {}


def summary(study: optuna.Study, choice: Choice, objective: Objective) -> dict[str, Any]:
    """The study's history, the configs that are kept, and the importance of each setting."""
    trials = {trial.number: trial for trial in study.get_trials(states=DONE)}
    untuned = objective.space.start(0)

    def kept(number: int | None, weight: float) -> dict[str, Any]:
        changes = {}
        if number is not None:
            trial = trials[number]
            changes = {key: value for key, value in _settings_of(trial).items() if trial.params[key] != untuned[key]}
            if trial.state == TrialState.PRUNED:
                changes["networks"] = "left out"
        return {"trial": number, "weight": round(weight, 3), "changes": changes}

    history = [{"trial": n, "state": trial.state.name.lower(), "value": trial.value} for n, trial in trials.items()]
    return {
        "best_trial": study.best_trial.number,
        "best_params": _settings_of(study.best_trial),
        "kept": [kept(number, weight) for number, weight in choice.weights.items()],
        "gain": choice.gain,
        "gain_se": choice.error,
        "value": objective.value_name,
        "history": history,
        "n_settings": len(untuned),
        "importances": _importances(study, len(untuned)),
    }
