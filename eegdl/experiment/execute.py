"""Runs an experiment: its fits, their scores, and the files of its run folder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from eegdl.errors import recorded_warnings, warn
from eegdl.experiment.curve import ShorterRun, curve_of, shorter_experiments
from eegdl.experiment.experiment import Experiment
from eegdl.experiment.folder import RunFolder
from eegdl.experiment.loop import Loop, Results
from eegdl.experiment.resolve import OnMessage, silent
from eegdl.experiment.results import ResultWriter, model_folders
from eegdl.experiment.start_run import begin, refuse_unsavable
from eegdl.experiment.workers import Workers
from eegdl.metrics.comparisons import compare
from eegdl.metrics.results import Evaluation
from eegdl.metrics.verdict import falling_in_folds
from eegdl.tasks.base import Scored
from eegdl.tasks.unlabelled import TRANSDUCTIVE
from eegdl.training.workspace import Workspace


@dataclass(frozen=True)
class Progress:
    """The callbacks by which a run shows how it is going.

    on_message: takes a line for the user. on_fold: takes the number of folds that are done, and their total.
    """

    on_message: OnMessage = silent
    on_fold: Callable[[int, int], None] = lambda done, total: None


def _cross_validate(
    stages: dict[str, Experiment], folder: RunFolder | None, workers: Workers, progress: Progress, keep_models: bool
) -> list[Results]:
    """Run experiments one after another, under one count of folds. Each stores its folds under its name.

    keep_models: those of the main experiment, whose name is empty, are saved.
    """
    n_folds = {name: len(stage.models) * len(stage.splits) for name, stage in stages.items()}

    def on_fit(n_earlier: int, n_done: int, _n_in_stage: int) -> None:
        progress.on_fold(n_earlier + n_done, sum(n_folds.values()))

    results = []
    n_earlier = 0
    for name, stage in stages.items():
        store = None
        if folder:
            store = folder.path / "folds" / name
        kept_in = {}
        if folder and keep_models and not name:
            kept_in = model_folders(folder.path, stage.models)
        results.append(Loop(workers, store, kept_in, on_fit=partial(on_fit, n_earlier)).run(stage))
        n_earlier += n_folds[name]
    return results


def score(experiment: Experiment, name: str, results: Results) -> Scored | None:
    """Score the model `name` on the tested splits; None if there are none."""
    if not experiment.scheme.splits:
        return None
    entry = experiment.models[name]
    init_info = experiment.init.info if experiment.init else None
    return entry.task.score(experiment.scheme, results.predictions[name], entry.spec.config, init_info)


def _evaluation(experiment: Experiment, name: str, scored: Scored | None) -> Evaluation:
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
    return replace(evaluation, data=entry.task.describe(), config=experiment.config_of(name))


def _falling_loss_notes(results: Results) -> list[str]:
    notes = [falling_in_folds(name, histories) for name, histories in results.histories.items()]
    return [note for note in notes if note]


def _evaluate(
    experiment: Experiment, writer: ResultWriter, workers: Workers, progress: Progress, keep_models: bool
) -> Evaluation:
    """Cross-validate every model. The top-level results are the first model's; with several, each also has its own."""
    shorter = shorter_experiments(experiment)
    stages = {"": experiment} | {str(per_class): stage for per_class, stage in shorter.items()}
    results, *shorter_results = _cross_validate(stages, writer.folder, workers, progress, keep_models)
    shorter_runs = {}
    for per_class, stage_results in zip(shorter, shorter_results, strict=True):
        shorter_runs[per_class] = ShorterRun(shorter[per_class], stage_results)

    evaluations = {}
    hits = {}
    for name in experiment.models:
        scored = score(experiment, name, results)
        assert scored is not None
        evaluation = _evaluation(experiment, name, scored)
        if experiment.scheme.protocol == "calibration":
            evaluation = replace(evaluation, calibration=curve_of(name, experiment, evaluation, shorter_runs))
        writer.write_scored(name, evaluation, scored.table)
        evaluations[name] = evaluation
        hits[name] = scored.hits

    first = replace(next(iter(evaluations.values())), notes=_falling_loss_notes(results))
    if len(evaluations) == 1:
        return first
    return replace(first, models=evaluations, comparisons=compare(hits))


def _workspace_in(folder: RunFolder | None) -> Workspace:
    if folder is None:
        return Workspace()
    resumes = folder.resume and folder.command == "train"  # a study may have chosen anew
    return Workspace(folder.path, progress=True, resume=resumes)


def train_and_test(experiment: Experiment, writer: ResultWriter, on_message: OnMessage) -> Evaluation:
    """Run an experiment of one model, whose final fit is saved before anything else can fail."""
    results = Loop(workspace=_workspace_in(writer.folder), on_message=on_message).run(experiment)
    model = results.model
    (name,) = experiment.models
    assert model is not None
    writer.write_model(model)
    writer.tested_model = results.tested_model
    scored = score(experiment, name, results)
    evaluation = _evaluation(experiment, name, scored)
    if scored is not None:
        writer.write_scored(name, evaluation, scored.table)
    n_channels = len(model.ensemble.preprocessor.spec.channels)
    if (model.report.rank or 0) < n_channels:
        on_message(f"The signal has rank {model.report.rank} of {n_channels}; shrinkage covers that.")
    vouched = experiment.init is None or experiment.init.info.seen.complete
    return replace(evaluation, selected=model.report.selected, vouched=vouched, fitted=model)


def execute(
    experiment: Experiment,
    folder: RunFolder | None,
    workers: Workers | None = None,
    progress: Progress | None = None,
    notes: Sequence[str] = (),
    keep_models: bool = False,
) -> Evaluation:
    """Run the experiment of `train` or `evaluate`. Without a `folder`, nothing is written.

    notes: for the report.
    keep_models: `evaluate` saves each fold's model.
    """
    progress = progress or Progress()
    if keep_models:
        refuse_unsavable(experiment)
    with recorded_warnings() as warnings, begin(folder, experiment):
        writer = ResultWriter(folder, experiment)
        if experiment.command == "evaluate":
            evaluation = _evaluate(experiment, writer, workers or Workers(), progress, keep_models)
        else:
            timing = experiment.first.task.timing_check(experiment.splits[0])
            evaluation = train_and_test(experiment, writer, progress.on_message)
            evaluation = replace(evaluation, timing_check=timing)
        return writer.finish(replace(evaluation, notes=[*notes, *evaluation.notes]), warnings)
