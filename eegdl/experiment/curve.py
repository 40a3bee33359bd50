"""Makes the calibration curve: the same experiment again, after fewer and fewer of each person's earlier trials."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from eegdl.config.catalog import load_config
from eegdl.decoder.checks import check_model
from eegdl.decoder.spec import specify, specify_pool_alone
from eegdl.errors import EegdlError, warn
from eegdl.experiment.experiment import Entry, Experiment
from eegdl.metrics.results import Evaluation
from eegdl.tasks.cued.calibration import shorter_calibrations, trials_per_class


def _before_any_label(models: Mapping[str, Entry]) -> dict[str, Entry]:
    """Return what stands for each model before the first labelled trial: its pool's model, or else the prior."""
    stand_ins = {}
    for name, entry in models.items():
        if entry.uses_pool:
            stand_ins[name] = replace(entry, spec=specify_pool_alone(entry.spec))
            continue
        config = entry.spec.config
        trials = entry.task.trials
        prior = load_config("prior").replacing(
            align=config.align, reference=config.reference, notch=config.notch, training=config.training
        )
        try:
            check_model(prior, trials)
            stand_ins[name] = replace(entry, spec=specify(prior, trials.channels, n_subjects=1, has_pool=False))
        except EegdlError as error:
            warn(f"The curve has no point for 0 trials. {error}")
    return stand_ins


def shorter_experiments(experiment: Experiment) -> dict[int, Experiment]:
    """Return the curve's experiments, by their training trials of each class. Only `calibration` has any."""
    if experiment.scheme.protocol != "calibration":
        return {}
    shorter = {}
    shots = experiment.asked.evaluation.shots
    for per_class, splits in shorter_calibrations(experiment.first.task.trials, experiment.splits, shots):
        models = experiment.models
        if per_class == 0:
            models = _before_any_label(models)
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
        "interval_over_subjects": metrics["interval_over_subjects"],
        "chance": metrics["chance"],
        "per_subject": {subject: scores["accuracy"] for subject, scores in evaluation.per_subject.items()},
    }


def curve_of(experiment: Experiment, whole: Evaluation, shorter: Mapping[int, Evaluation]) -> list[dict[str, Any]]:
    """Return one model's scores on the same later trials as JSON.

    Unless `--shots` has chosen the points, they end in that of the `whole` calibration.
    shorter: by their training trials of each class.
    """
    points = [_point(per_class, evaluation) for per_class, evaluation in shorter.items()]
    if experiment.asked.evaluation.shots:
        return points
    return [*points, _point(trials_per_class(experiment.first.task.trials, experiment.splits), whole)]
