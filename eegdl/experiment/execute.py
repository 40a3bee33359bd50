"""Runs an experiment: its fits, their scores, and the files of its run folder."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

from eegdl.errors import recorded_warnings
from eegdl.experiment.experiment import Experiment
from eegdl.experiment.facts import run_facts
from eegdl.experiment.folder import RunFolder
from eegdl.experiment.loop import Loop, Results
from eegdl.experiment.resolve import OnMessage, silent
from eegdl.experiment.results import ResultWriter, model_folders
from eegdl.experiment.rounds import Round, rounds_of
from eegdl.experiment.scoring import evaluation_of, score, score_rounds
from eegdl.experiment.start_run import begin, refuse_unsavable
from eegdl.experiment.workers import Workers
from eegdl.metrics.comparisons import compare
from eegdl.metrics.results import Evaluation
from eegdl.metrics.verdict import falling_in_folds
from eegdl.training.workspace import Workspace


@dataclass(frozen=True)
class Progress:
    """The callbacks by which a run shows how it is going.

    on_message: takes a line for the user. on_fold: takes the number of folds that are done, and their total.
    """

    on_message: OnMessage = silent
    on_fold: Callable[[int, int], None] = lambda done, total: None


def _falling_loss_notes(results: Results) -> list[str]:
    notes = [falling_in_folds(name, histories) for name, histories in results.histories.items()]
    return [note for note in notes if note]


def _evaluate(
    experiment: Experiment,
    rounds: Mapping[Round, Experiment],
    writer: ResultWriter,
    workers: Workers,
    progress: Progress,
    keep_models: bool,
) -> Evaluation:
    """Cross-validate every model. The top-level results are the first model's; with several, each also has its own."""
    loop = Loop(workers, on_fit=progress.on_fold)
    if writer.folder:
        path = writer.folder.path
        kept_in = model_folders(path, experiment.models) if keep_models else {}
        loop = replace(loop, store=path / "folds", cost_store=path / "logs" / "costs", model_folders=kept_in)
    results = loop.run_rounds(rounds)

    evaluations = {}
    hits = {}
    for name in experiment.models:
        scored = score_rounds(rounds, name, results)
        evaluations[name] = evaluation_of(experiment, name, scored)
        writer.write_scored(name, evaluations[name], scored.table)
        hits[name] = scored.hits

    first = replace(next(iter(evaluations.values())), notes=_falling_loss_notes(results[Round()]))
    if len(evaluations) > 1:
        first = replace(first, models=evaluations, comparisons=compare(hits))
    return replace(first, facts=run_facts(rounds, results))


def _workspace_in(folder: RunFolder | None) -> Workspace:
    if folder is None:
        return Workspace()
    resumes = folder.resume and folder.command == "train"  # a study may have chosen anew
    return Workspace(folder.path, progress=True, resume=resumes)


def train_and_test(experiment: Experiment, writer: ResultWriter, on_message: OnMessage) -> Evaluation:
    """Run an experiment of one model, whose final fit is saved before anything else can fail."""
    workspace = _workspace_in(writer.folder)
    results = Loop(workspace=workspace, on_message=on_message).run(experiment)
    model = results.model
    (name,) = experiment.models
    assert model is not None
    writer.write_model(model)
    writer.tested_model = results.tested_model
    scored = score(experiment, name, results)
    evaluation = evaluation_of(experiment, name, scored)
    if scored is not None:
        writer.write_scored(name, evaluation, scored.table)
    n_channels = len(model.ensemble.preprocessor.spec.channels)
    if (model.report.rank or 0) < n_channels:
        on_message(f"The signal has rank {model.report.rank} of {n_channels}; shrinkage covers that.")
    vouched = experiment.init is None or experiment.init.info.seen.complete
    if workspace.resume:  # some of the training lies in the past
        results.costs[name] = [None] * len(experiment.scheme.splits)
    facts = run_facts({Round(): experiment}, {Round(): results})
    return replace(evaluation, selected=model.report.selected, vouched=vouched, fitted=model, facts=facts)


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
    with recorded_warnings() as warnings, ExitStack() as until_the_end:
        rounds = rounds_of(experiment)  # which may yet refuse the request
        until_the_end.enter_context(begin(folder, experiment))
        writer = ResultWriter(folder, experiment)
        if experiment.command == "evaluate":
            evaluation = _evaluate(experiment, rounds, writer, workers or Workers(), progress, keep_models)
        else:
            timing = experiment.first.task.timing_check(experiment.splits[0])
            evaluation = train_and_test(experiment, writer, progress.on_message)
            evaluation = replace(evaluation, timing_check=timing)
        return writer.finish(replace(evaluation, notes=[*notes, *evaluation.notes]), warnings)
