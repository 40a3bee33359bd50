"""The calibration curve: the same experiment again, after fewer and fewer of each person's earlier trials."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from eegdl.config.catalog import load_config
from eegdl.decoder.checks import check_model
from eegdl.decoder.spec import specify
from eegdl.errors import EegdlError, warn
from eegdl.experiment.experiment import Entry, Experiment
from eegdl.experiment.loop import Results
from eegdl.metrics.results import Evaluation
from eegdl.tasks.cued.calibration import shorter_calibrations, trials_per_class


def _priors(models: Mapping[str, Entry]) -> dict[str, Entry]:
    """Before the first labelled trial, the prior stands for each model, on that model's signal."""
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
    """By the trials of each class that they train on. There are none for any other protocol."""
    if experiment.scheme.protocol != "calibration":
        return {}
    shorter = {}
    for count, splits in shorter_calibrations(experiment.first.task.trials, experiment.splits):
        models = experiment.models if count else _priors(experiment.models)
        if models:
            shorter[count] = replace(experiment, models=models, scheme=replace(experiment.scheme, splits=splits))
    return shorter


def _point(per_class: int, evaluation: Evaluation) -> dict[str, Any]:
    scores = evaluation.to_json()
    by_subject = {name: part["accuracy"] for name, part in evaluation.per_subject.items()}
    kept = {key: scores[key] for key in ("model", "accuracy", "interval", "chance")}
    return {"per_class": per_class, **kept, "per_subject": by_subject}


def curve_of(
    name: str, experiment: Experiment, whole: Evaluation, shorter: Mapping[int, tuple[Experiment, Results]]
) -> list[dict[str, Any]]:
    """One model's scores on the same later trials, ending in that of the `whole` calibration."""
    points = []
    for count, (stage, results) in shorter.items():
        if entry := stage.models.get(name):
            scored = entry.task.score(stage.scheme, results.predictions[name], entry.spec.config)
            points.append(_point(count, scored.evaluation))
    return [*points, _point(trials_per_class(experiment.first.task.trials, experiment.splits), whole)]
