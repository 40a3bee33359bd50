"""Scores one model of an experiment, over its seeds and along its calibration curve."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from eegdl.deploy.predictions import with_seeds
from eegdl.errors import quietly, warn
from eegdl.experiment.curve import curve_of
from eegdl.experiment.experiment import Experiment
from eegdl.experiment.loop import Results
from eegdl.experiment.rounds import Round
from eegdl.metrics.comparisons import Hits
from eegdl.metrics.results import Evaluation
from eegdl.metrics.under_chance import under_chance_remark
from eegdl.tasks.base import Scored
from eegdl.tasks.unlabelled import TRANSDUCTIVE

_OF_EACH_SEED = ("accuracy", "balanced_accuracy", "kappa", "roc_auc", "per_subject", "calibration", "commands")
_ONLY_FOR_FIGURES = ("curve", "timeline")  # in `commands`


def score(experiment: Experiment, name: str, results: Results) -> Scored | None:
    """Score the model `name` on the tested splits; None if there are none."""
    if not experiment.scheme.splits:
        return None
    entry = experiment.models[name]
    init_info = experiment.init.info if experiment.init else None
    return entry.task.score(experiment.scheme, results.predictions[name], entry.spec.config, init_info)


def _score_together(
    rounds: Mapping[Round, Experiment], name: str, results: Mapping[Round, Results], seeds: Sequence[int | None]
) -> Scored:
    """Score these seeds' predictions as one set, with their curve. A trial still counts once in any interval."""
    scored_by_shots = {}
    for (seed, shots), experiment in rounds.items():
        if seed == seeds[0] and name in experiment.models:
            keys = [Round(each, shots) for each in seeds]
            splits = [split for key in keys for split in rounds[key].scheme.splits]
            predictions = [prediction for key in keys for prediction in results[key].predictions[name]]
            entry = experiment.models[name]
            scheme = replace(experiment.scheme, splits=splits)
            scored_by_shots[shots] = entry.task.score(scheme, predictions, entry.spec.config)
    whole = scored_by_shots.pop(None)
    experiment = rounds[Round(seeds[0])]
    if experiment.scheme.protocol != "calibration":
        return whole
    shorter = {shots: scored.evaluation for shots, scored in scored_by_shots.items() if shots is not None}
    curve = curve_of(experiment, whole.evaluation, shorter)
    return replace(whole, evaluation=replace(whole.evaluation, calibration=curve))


def _of_one_seed(seed: int, evaluation: Evaluation) -> dict[str, Any]:
    content = {key: value for key, value in evaluation.to_json().items() if key in _OF_EACH_SEED}
    if evaluation.commands:
        content["commands"] = {key: part for key, part in evaluation.commands.items() if key not in _ONLY_FOR_FIGURES}
    return {"seed": seed, **content}


def score_rounds(rounds: Mapping[Round, Experiment], name: str, results: Mapping[Round, Results]) -> Scored:
    """Score the model `name` over all seeds. Commands cannot be pooled, so their scores are the first seed's."""
    seeds = [key.seed for key in rounds if key.shots is None]
    by_seed = {}
    for seed in seeds:
        own_seed = rounds[Round(seed)].models[name].spec.config.seed
        by_seed[own_seed] = _score_together(rounds, name, results, [seed])
    first = next(iter(by_seed.values()))
    if len(seeds) == 1:
        return first

    evaluation = first.evaluation
    if evaluation.commands:
        tested_on = f"{evaluation.tested_on}, with the first of {len(seeds)} seeds"
        hits = Hits.joined([scored.hits for scored in by_seed.values()])
    else:
        with quietly():
            together = _score_together(rounds, name, results, seeds)
        evaluation, hits = together.evaluation, together.hits
        tested_on = f"{evaluation.tested_on}, as the mean of {len(seeds)} seeds"
    evaluation = replace(
        evaluation,
        tested_on=tested_on,
        per_seed=[_of_one_seed(seed, scored.evaluation) for seed, scored in by_seed.items()],
        per_fold=[fold | {"seed": seed} for seed, scored in by_seed.items() for fold in scored.evaluation.per_fold],
    )
    table = with_seeds({seed: scored.table for seed, scored in by_seed.items()})
    return Scored(evaluation, hits, table, first.remarks)


def evaluation_of(experiment: Experiment, name: str, scored: Scored | None) -> Evaluation:
    """Return a model's evaluation with its checks, data and config, and warn of what scoring remarked on."""
    entry = experiment.models[name]
    evaluation = Evaluation(None, name, entry.spec.config.align.mode)
    if scored is not None:
        for remark in scored.remarks:
            warn(remark)
        evaluation = entry.task.with_checks(scored, experiment.scheme, entry.spec.config)
        if entry.unlabelled is not None and entry.unlabelled.is_transductive:
            warn(f"{name} is {TRANSDUCTIVE}.")
            evaluation = replace(evaluation, tested_on=f"{evaluation.tested_on} ({TRANSDUCTIVE})", transductive=True)
        under_chance = under_chance_remark(evaluation.to_json())
        if under_chance:
            warn(under_chance)
    return replace(evaluation, data=entry.task.describe(), config=experiment.config_of(name))
