"""`eegdl evaluate`: several models on the same splits."""

import re
from collections.abc import Callable
from typing import Any

from eegdl.decoder.catalog import validate
from eegdl.decoder.config import Config
from eegdl.decoder.fitting import check_model
from eegdl.errors import EegdlError, recorded_warnings
from eegdl.evaluation.eyes import eye_check
from eegdl.evaluation.folds import run_folds
from eegdl.evaluation.outcome import compare
from eegdl.evaluation.splits import make_splits
from eegdl.runs.data import Tell, load_data
from eegdl.runs.folder import RunFolder, write_config, write_json
from eegdl.runs.results import finish, write_predictions

_PROTOCOLS = {
    "kfold": "stratified folds within each subject",
    "runs": "left-out runs of each subject",
    "sessions": "later sessions of each subject",
    "subjects": "folds of unseen subjects",
}


def folder_name(model: str) -> str:
    return re.sub(r"[^\w-]", "-", model)


def evaluate(
    config: Config, folder: RunFolder, tell: Tell, jobs: int, cluster: str | None, on_fold: Callable[[int, int], None]
) -> dict[str, Any]:
    """The top-level results are the first model's. With several, each also has its own under `models/`."""
    settings = config.evaluation
    configs = [config, *(validate(rival) for rival in settings.rivals)]
    if len({each.model for each in configs}) < len(configs):
        raise EegdlError("The same --model is given twice.")
    if config.data.test or config.data.init:
        raise EegdlError(
            "evaluate makes its own test trials, and starts from no model: data.test and data.init are for train."
        )
    with recorded_warnings() as warnings:
        data = load_data(max(configs, key=lambda each: each.csp.quality is not None), tell)
        for each in configs:
            check_model(each, data.trials)
        splits = make_splits(data.trials, settings.protocol, settings.folds, settings.repeats, config.seed)
        folder.begin(config, data.fingerprint())
        outcomes = run_folds(
            configs,
            data.trials,
            splits,
            folder.path / "folds",
            pool=data.pool,
            jobs=jobs,
            cluster=cluster,
            on_fold=on_fold,
        )
        results = {}
        for each, outcome in zip(configs, outcomes, strict=True):
            metrics = outcome.metrics(settings.protocol, f"{len(splits)} {_PROTOCOLS[settings.protocol]}")
            results[each.model] = metrics | {"eye_check": eye_check(outcome, each)}
            if len(configs) > 1:
                own = folder.path / "models" / folder_name(each.model)
                write_config(
                    own / "config.yaml",
                    each.model_copy(update={"evaluation": settings.model_copy(update={"rivals": []})}),
                )
                write_json(own / "metrics.json", results[each.model] | {"data": data.trials.describe()})
                write_predictions(own, outcome)
        write_predictions(folder.path, outcomes[0])
        compared = {"models": results, "comparisons": compare(outcomes)} if len(configs) > 1 else {}
        return finish(folder.path, results[config.model] | compared, data.trials, None, warnings)
