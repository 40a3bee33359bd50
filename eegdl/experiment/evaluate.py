"""`eegdl evaluate`: several models on the same splits."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from eegdl.config.catalog import load_config, validate
from eegdl.config.schema import Config
from eegdl.data.splits import Split, make_splits
from eegdl.data.trials import Trials
from eegdl.decoder.checks import check_model
from eegdl.errors import EegdlError, recorded_warnings, warn
from eegdl.experiment.data import Given, Tell, load_data, silent
from eegdl.experiment.folder import RunFolder, write_config, write_json
from eegdl.experiment.loop import run_folds
from eegdl.experiment.results import Results, write_predictions
from eegdl.experiment.self_paced import evaluate_self_paced
from eegdl.metrics.eyes import eye_check
from eegdl.metrics.outcome import Outcome, compare
from eegdl.metrics.results import Evaluation
from eegdl.tasks.cued.calibration import shorter_calibrations, trials_per_class

_PROTOCOLS = {
    "kfold": "stratified folds within each subject",
    "runs": "left-out runs of each subject",
    "sessions": "later sessions of each subject",
    "subjects": "folds of unseen subjects",
    "calibration": "set(s) of a subject's later trials",
}


def folder_name(model: str) -> str:
    return re.sub(r"[^\w-]", "-", model)


def _shorter(configs: list[Config], trials: Trials, splits: list[Split]) -> list[tuple[int, list[Config], list[Split]]]:
    """The shorter calibrations with their models. Before the first labelled trial, the prior stands for them all."""
    shared = {key: getattr(configs[0], key) for key in ("align", "reference", "notch", "training")}
    prior = load_config("prior").model_copy(update=shared)
    stages = [(count, configs if count else [prior], some) for count, some in shorter_calibrations(trials, splits)]
    try:
        check_model(prior, trials)
    except EegdlError as error:
        warn(f"The curve has no point for 0 trials. {error}")
        return stages[1:]
    return stages


def _curves(whole: list[Outcome], shorter: dict[int, list[Outcome]]) -> dict[str, list[dict[str, Any]]]:
    """Each model's scores on the same later trials, after more and more of the earlier ones."""
    trials, splits = whole[0].trials, whole[0].splits
    if 0 in shorter:  # it had all classes to choose from, whichever were among its trials
        shorter = shorter | {0: [replace(shorter[0][0], splits=splits)] * len(whole)}
    curves: dict[str, list[dict[str, Any]]] = {outcome.model: [] for outcome in whole}
    for count, outcomes in [*shorter.items(), (trials_per_class(trials, splits), whole)]:
        for curve, outcome in zip(curves.values(), outcomes, strict=True):
            own = outcome.evaluation("", "").to_json()
            by_subject = {name: part["accuracy"] for name, part in own["per_subject"].items()}
            kept = {key: own[key] for key in ("model", "accuracy", "interval", "chance")}
            curve.append({"per_class": count, **kept, "per_subject": by_subject})
    return curves


def run_evaluation(
    config: Config,
    folder: RunFolder,
    tell: Tell = silent,
    given: Given | None = None,
    *,
    jobs: int = 1,
    cluster: str | None = None,
    on_fold: Callable[[int, int], None] = lambda done, total: None,
) -> Evaluation:
    """The top-level results are the first model's. With several, each also has its own under `models/`."""
    config = folder.continued(config)
    settings = config.evaluation
    configs = [config, *(validate(rival) for rival in settings.rivals)]
    if len({each.model for each in configs}) < len(configs):
        raise EegdlError("The same --model is given twice. In Python, name each in a dict.")
    if config.data.test or config.data.init:
        raise EegdlError(
            "evaluate makes its own test trials, and starts from no model: data.test and data.init are for train."
        )
    if any(each.commands for each in configs):
        return evaluate_self_paced(config, folder, tell, given, on_fold)
    with recorded_warnings() as warnings:
        data = load_data(
            max(configs, key=lambda each: each.csp.quality is not None).model_copy(update={"data": config.data}),
            tell,
            given,
        )
        if not (data.trials.labels != "").any():
            raise EegdlError("These trials have no labels, and a score needs them.")
        for each in configs:
            check_model(each, data.trials, with_pool=data.pool is not None)
        splits = make_splits(data.trials, settings.protocol, settings.folds, settings.repeats, config.seed)
        folder.begin(config, data.fingerprint())
        writer = Results(folder, data.trials, warnings)
        shorter = _shorter(configs, data.trials, splits) if settings.protocol == "calibration" else []
        stages = [("", configs, splits), *((str(count), own, some) for count, own, some in shorter)]
        sizes, found = [len(own) * len(some) for _, own, some in stages], list[list[Outcome]]()
        for name, own, some in stages:
            found.append(
                run_folds(
                    own,
                    data.trials,
                    some,
                    folder.path / "folds" / name,
                    pool=None if name == "0" else data.pool,
                    jobs=jobs,
                    cluster=cluster,
                    on_fold=lambda done, _: on_fold(sum(sizes[: len(found)]) + done, sum(sizes)),
                )
            )
        outcomes = found[0]
        curves = (
            _curves(outcomes, {count: own for (count, _, _), own in zip(shorter, found[1:], strict=True)})
            if settings.protocol == "calibration"
            else {}
        )
        results = {}
        for each, outcome in zip(configs, outcomes, strict=True):
            result = outcome.evaluation(settings.protocol, f"{len(splits)} {_PROTOCOLS[settings.protocol]}")
            alone = each.model_copy(
                update={"evaluation": settings.model_copy(update={"rivals": []}), "data": config.data}
            )
            results[each.model] = replace(
                result,
                eye_check=eye_check(outcome, each),
                data=data.trials.describe(),
                config=alone,
                calibration=curves.get(each.model),
            )
            if len(configs) > 1:
                place = folder.path / "models" / folder_name(each.model)
                write_config(place / "config.yaml", alone)
                write_json(place / "metrics.json", results[each.model].to_json())
                write_predictions(place, outcome)
        write_predictions(folder.path, outcomes[0])
        result = results[config.model]
        result = replace(result, models=results, comparisons=compare(outcomes)) if len(configs) > 1 else result
        return writer.finish(result)
