"""Turns an experiment into its rounds: itself, and the same again for each further seed and each point of a curve."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from eegdl.config.catalog import with_settings
from eegdl.errors import quietly
from eegdl.experiment.curve import shorter_experiments
from eegdl.experiment.experiment import Experiment


class Round(NamedTuple):
    """seed: the first model's, or None for the experiment's own. shots: a curve's point, in trials of each class."""

    seed: int | None = None
    shots: int | None = None

    @property
    def folder(self) -> Path:
        """Where its fits are stored, below those of the experiment itself."""
        return Path("" if self.seed is None else f"seed-{self.seed}", "" if self.shots is None else str(self.shots))


def _with_later_seed(experiment: Experiment, step: int) -> Experiment:
    """Return the experiment as it would be with a `--seed` that is higher by `step`, its splits included."""
    models = {}
    for name, entry in experiment.models.items():
        config = entry.spec.config
        seed = with_settings(config, {"seed": config.seed + step}).seed  # which checks its range
        models[name] = replace(entry, spec=replace(entry.spec, config=config.replacing(seed=seed)))
    asked = experiment.asked.replacing(seed=experiment.asked.seed + step)
    scheme = experiment.scheme
    if scheme.protocol == "kfold":  # the other protocols draw nothing
        scheme = experiment.first.task.cross_validation(asked.evaluation, asked.seed)
    return replace(experiment, asked=asked, models=models, scheme=scheme)


def _with_curve(experiment: Experiment, seed: int | None) -> dict[Round, Experiment]:
    shorter = {Round(seed, shots): each for shots, each in shorter_experiments(experiment).items()}
    return {Round(seed): experiment} | shorter


def rounds_of(experiment: Experiment) -> dict[Round, Experiment]:
    rounds = _with_curve(experiment, seed=None)
    for step in range(1, experiment.asked.evaluation.seeds):
        with quietly():
            repeated = _with_later_seed(experiment, step)
            rounds |= _with_curve(repeated, repeated.asked.seed)
    return rounds
