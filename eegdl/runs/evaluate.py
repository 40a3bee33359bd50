"""`eegdl evaluate`: several models on the same splits."""

import re
from collections.abc import Callable
from dataclasses import replace

from eegdl.config.catalog import validate
from eegdl.config.schema import Config
from eegdl.decoder.fitting import check_model
from eegdl.errors import EegdlError, recorded_warnings
from eegdl.evaluation.eyes import eye_check
from eegdl.evaluation.folds import run_folds
from eegdl.evaluation.outcome import compare
from eegdl.evaluation.results import Evaluation
from eegdl.evaluation.splits import make_splits
from eegdl.runs.data import Given, Tell, load_data, silent
from eegdl.runs.folder import RunFolder, write_config, write_json
from eegdl.runs.results import Results, write_predictions

_PROTOCOLS = {
    "kfold": "stratified folds within each subject",
    "runs": "left-out runs of each subject",
    "sessions": "later sessions of each subject",
    "subjects": "folds of unseen subjects",
}


def folder_name(model: str) -> str:
    return re.sub(r"[^\w-]", "-", model)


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
    settings = config.evaluation
    configs = [config, *(validate(rival) for rival in settings.rivals)]
    if len({each.model for each in configs}) < len(configs):
        raise EegdlError("The same --model is given twice. In Python, name each in a dict.")
    if config.data.test or config.data.init:
        raise EegdlError(
            "evaluate makes its own test trials, and starts from no model: data.test and data.init are for train."
        )
    with recorded_warnings() as warnings:
        data = load_data(
            max(configs, key=lambda each: each.csp.quality is not None).model_copy(update={"data": config.data}),
            tell,
            given,
        )
        for each in configs:
            check_model(each, data.trials, with_pool=data.pool is not None)
        splits = make_splits(data.trials, settings.protocol, settings.folds, settings.repeats, config.seed)
        folder.begin(config, data.fingerprint())
        writer = Results(folder, data.trials, warnings)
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
            result = outcome.evaluation(settings.protocol, f"{len(splits)} {_PROTOCOLS[settings.protocol]}")
            alone = each.model_copy(
                update={"evaluation": settings.model_copy(update={"rivals": []}), "data": config.data}
            )
            results[each.model] = replace(
                result, eye_check=eye_check(outcome, each), data=data.trials.describe(), config=alone
            )
            if len(configs) > 1:
                own = folder.path / "models" / folder_name(each.model)
                write_config(own / "config.yaml", alone)
                write_json(own / "metrics.json", results[each.model].to_json())
                write_predictions(own, outcome)
        write_predictions(folder.path, outcomes[0])
        result = results[config.model]
        result = replace(result, models=results, comparisons=compare(outcomes)) if len(configs) > 1 else result
        return writer.finish(result)
