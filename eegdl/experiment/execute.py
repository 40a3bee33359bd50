"""Running an experiment: its fits, their scores, and the files of its run folder."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from eegdl.errors import recorded_warnings, warn
from eegdl.experiment.beginning import begin
from eegdl.experiment.curve import curve_of, shorter_experiments
from eegdl.experiment.experiment import Experiment
from eegdl.experiment.folder import RunFolder
from eegdl.experiment.loop import Loop, Results
from eegdl.experiment.resolve import Tell, silent
from eegdl.experiment.results import ResultWriter
from eegdl.experiment.workers import Workers
from eegdl.metrics.comparisons import compare
from eegdl.metrics.results import Evaluation
from eegdl.metrics.verdict import falling_in_folds
from eegdl.tasks.base import Scored
from eegdl.training.workspace import Workspace


@dataclass(frozen=True)
class Progress:
    """tell: takes a line for the user. on_fold: takes the folds that are done, and their total."""

    tell: Tell = silent
    on_fold: Callable[[int, int], None] = lambda done, total: None


def _cross_validate(
    stages: dict[str, Experiment], folder: RunFolder | None, workers: Workers, progress: Progress
) -> Iterator[Results]:
    """Run experiments one after another, under one count of folds. Each stores its folds under its name."""
    sizes = [len(stage.models) * len(stage.splits) for stage in stages.values()]
    for (name, stage), before in zip(stages.items(), itertools.accumulate([0, *sizes]), strict=False):

        def on_fit(done: int, _: int, before: int = before) -> None:
            progress.on_fold(before + done, sum(sizes))

        yield Loop(workers, store=folder.path / "folds" / name if folder else None, on_fit=on_fit).run(stage)


def score(experiment: Experiment, name: str, results: Results) -> Scored | None:
    """One model's score on the tested splits, if there are any."""
    if not experiment.scheme.splits:
        return None
    entry = experiment.models[name]
    init = experiment.init
    return entry.task.score(
        experiment.scheme, results.predictions[name], entry.spec.config, init.info if init else None
    )


def _evaluation(experiment: Experiment, name: str, scored: Scored | None) -> Evaluation:
    entry = experiment.models[name]
    evaluation = Evaluation(None, name, entry.spec.config.align.mode)
    if scored is not None:
        for remark in scored.remarks:
            warn(remark)
        evaluation = entry.task.with_checks(scored, experiment.scheme, entry.spec.config)
    return replace(evaluation, data=entry.task.describe(), config=experiment.config_of(name))


def _evaluate(experiment: Experiment, writer: ResultWriter, workers: Workers, progress: Progress) -> Evaluation:
    """The top-level results are the first model's. With several, each also has its own."""
    shorter = shorter_experiments(experiment)
    stages = {"": experiment} | {str(count): stage for count, stage in shorter.items()}
    results, *earlier = _cross_validate(stages, writer.folder, workers, progress)
    points = {count: (stage, part) for (count, stage), part in zip(shorter.items(), earlier, strict=True)}
    evaluations = {}
    hits = {}
    for name in experiment.models:
        scored = score(experiment, name, results)
        assert scored is not None
        evaluation = _evaluation(experiment, name, scored)
        if experiment.scheme.protocol == "calibration":
            evaluation = replace(evaluation, calibration=curve_of(name, experiment, evaluation, points))
        writer.write_scored(name, evaluation, scored.table)
        evaluations[name] = evaluation
        hits[name] = scored.hits
    remarks = (falling_in_folds(name, histories) for name, histories in results.histories.items())
    first = replace(next(iter(evaluations.values())), notes=list(filter(None, remarks)))
    return replace(first, models=evaluations, comparisons=compare(hits)) if len(evaluations) > 1 else first


def train_and_test(experiment: Experiment, writer: ResultWriter, tell: Tell) -> Evaluation:
    """Of one model, whose final fit is saved before anything else can fail."""
    folder = writer.folder
    resumes = folder is not None and folder.resume and folder.command == "train"  # a study may have chosen anew
    workspace = Workspace(folder.path, progress=True, resume=resumes) if folder else Workspace()
    results = Loop(workspace=workspace, tell=tell).run(experiment)
    model = results.model
    (name,) = experiment.models
    assert model is not None
    writer.write_model(model)
    scored = score(experiment, name, results)
    evaluation = _evaluation(experiment, name, scored)
    if scored is not None:
        writer.write_scored(name, evaluation, scored.table)
    n_rows = len(model.ensemble.preprocessor.spec.channels)
    if (model.report.rank or 0) < n_rows:
        tell(f"The signal has rank {model.report.rank} of {n_rows}; shrinkage covers that.")
    vouched = experiment.init is None or experiment.init.info.seen.complete
    return replace(evaluation, selected=model.report.selected, vouched=vouched, fitted=model)


def execute(
    experiment: Experiment,
    folder: RunFolder | None,
    workers: Workers | None = None,
    progress: Progress | None = None,
    notes: Sequence[str] = (),
) -> Evaluation:
    """Run the experiment of `train` or `evaluate`. Without a `folder`, nothing is written. notes: for the report."""
    progress = progress or Progress()
    with recorded_warnings() as warnings:
        if folder:
            begin(folder, experiment)
        writer = ResultWriter(folder, experiment)
        if experiment.command == "evaluate":
            evaluation = _evaluate(experiment, writer, workers or Workers(), progress)
        else:
            timing = experiment.first.task.timing_check(experiment.splits[0])
            evaluation = replace(train_and_test(experiment, writer, progress.tell), timing_check=timing)
    return writer.finish(replace(evaluation, notes=[*notes, *evaluation.notes]), warnings)
