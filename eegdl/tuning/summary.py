"""Summarises a study for `metrics.json`, from which the report is drawn."""

import contextlib
import warnings
from typing import Any

import optuna
from optuna.trial import FrozenTrial, TrialState

from eegdl.metrics.results import Evaluation
from eegdl.metrics.verdict import trials_to_rank
from eegdl.tuning.objective import Objective
from eegdl.tuning.search import FINISHED_STATES, is_untuned
from eegdl.tuning.selection import Choice
from eegdl.tuning.space import settings_of

_CUED_SCORES = ("accuracy", "balanced_accuracy", "kappa", "interval")
_SELF_PACED_SCORES = ("right", "wrong", "missed", "false_per_minute", "median_delay", "per_command")


def _tried_settings(trial: FrozenTrial) -> dict[str, Any]:
    """Return the settings that a trial set. The untuned one set none, whatever parameters it is listed under."""
    if is_untuned(trial):
        return {}
    return settings_of(trial.params)


def _changes(trial: FrozenTrial, untuned_parameters: dict[str, Any]) -> dict[str, Any]:
    """Return the settings in which a trial differs from the untuned config."""
    settings = _tried_settings(trial)
    changes = {key: value for key, value in settings.items() if trial.params[key] != untuned_parameters[key]}
    if trial.state == TrialState.PRUNED:
        changes["networks"] = "left out"
    return changes


def _importances(study: optuna.Study, n_settings: int) -> dict[str, float]:
    """Return each setting's importance; none if Optuna fails, or the study is so small that they would be noise."""
    n_complete = len(study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,)))
    if n_complete >= trials_to_rank(n_settings):
        with warnings.catch_warnings(), contextlib.suppress(RuntimeError, ValueError):
            warnings.simplefilter("ignore")
            importances = optuna.importance.get_param_importances(study)
            return {key: float(value) for key, value in importances.items()}
    return {}


def summary(study: optuna.Study, choice: Choice, objective: Objective) -> dict[str, Any]:
    """Return `tuning` of `metrics.json`: the history, the configs that are kept, and each setting's importance."""
    trials = {trial.number: trial for trial in study.get_trials(states=FINISHED_STATES)}
    untuned_parameters = objective.space.preset_parameters(0)
    n_settings = len(untuned_parameters)

    kept = []
    for number, weight in choice.weights.items():
        changes = {} if number is None else _changes(trials[number], untuned_parameters)
        kept.append({"trial": number, "weight": round(weight, 3), "changes": changes})
    history = [
        {"trial": trial.number, "state": trial.state.name.lower(), "value": trial.value} for trial in trials.values()
    ]
    return {
        "best_trial": study.best_trial.number,
        "best_params": _tried_settings(study.best_trial),
        "kept": kept,
        "gain": choice.gain,
        "gain_se": choice.standard_error,
        "value": objective.value_name,
        "history": history,
        "n_settings": n_settings,
        "importances": _importances(study, n_settings),
    }


def untuned_summary(evaluation: Evaluation) -> dict[str, Any]:
    """Return `untuned` of `metrics.json`: the main scores of the untuned model's evaluation."""
    if evaluation.commands:
        return {"accuracy": None, "commands": {key: evaluation.commands[key] for key in _SELF_PACED_SCORES}}
    scores = evaluation.to_json()
    return {key: scores[key] for key in _CUED_SCORES}
