"""Makes the calibration curve: the same experiment again, after fewer and fewer of each person's earlier trials."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from eegdl.config.catalog import load_config
from eegdl.decoder.checks import check_model
from eegdl.decoder.spec import specify
from eegdl.errors import EegdlError, warn
from eegdl.experiment.experiment import Entry, Experiment
from eegdl.experiment.loop import Results
from eegdl.metrics.results import Evaluation
from eegdl.tasks.cued.calibration import shorter_calibrations, trials_per_class


class ShorterRun(NamedTuple):
    """An experiment on a shorter calibration, with its results."""

    experiment: Experiment
    results: Results


def _priors(models: Mapping[str, Entry]) -> dict[str, Entry]:
    """Return the prior on each model's signal. Before the first labelled trial, it stands for that model."""
    priors = {}
    for name, entry in models.items():
        config = entry.spec.config
        trials = entry.task.trials
        prior = load_config("prior").replacing(
            align=config.align, reference=config.reference, notch=config.notch, training=config.training
        )
        try:
            check_model(prior, trials)
            priors[name] = replace(entry, spec=specify(prior, trials.channels, n_subjects=1, has_pool=False))
        except EegdlError as error:
            warn(f"The curve has no point for 0 trials. {error}")
    return priors


def shorter_experiments(experiment: Experiment) -> dict[int, Experiment]:
    """Return the curve's experiments, by their training trials of each class. Only `calibration` has any."""
    if experiment.scheme.protocol != "calibration":
        return {}
    shorter = {}
    for per_class, splits in shorter_calibrations(experiment.first.task.trials, experiment.splits):
        models = experiment.models
        if per_class == 0:
            models = _priors(models)
        if models:
            shorter[per_class] = replace(experiment, models=models, scheme=replace(experiment.scheme, splits=splits))
    return shorter


def _point(per_class: int, evaluation: Evaluation) -> dict[str, Any]:
    metrics = evaluation.to_json()
    return {
        "per_class": per_class,
        "model": metrics["model"],
        "accuracy": metrics["accuracy"],
        "interval": metrics["interval"],
        "chance": metrics["chance"],
        "per_subject": {subject: scores["accuracy"] for subject, scores in evaluation.per_subject.items()},
    }


def curve_of(
    name: str, experiment: Experiment, whole: Evaluation, shorter_runs: Mapping[int, ShorterRun]
) -> list[dict[str, Any]]:
    """Return one model's scores on the same later trials as JSON, ending in that of the `whole` calibration.

    shorter_runs: by their training trials of each class.
    """
    points = []
    for per_class, run in shorter_runs.items():
        entry = run.experiment.models.get(name)
        if entry is not None:
            scored = entry.task.score(run.experiment.scheme, run.results.predictions[name], entry.spec.config)
            points.append(_point(per_class, scored.evaluation))
    whole_per_class = trials_per_class(experiment.first.task.trials, experiment.splits)
    return [*points, _point(whole_per_class, whole)]
