"""`eegdl evaluate`: cross-validate and compare models."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options
from eegdl.cli.counters import FoldCounter
from eegdl.cli.fitting import prepare, require_data_and_one_machine
from eegdl.cli.fitting_flags import FittingFlags
from eegdl.cli.printing import command_line, status_line, to_stdout
from eegdl.cli.results import show_result

if TYPE_CHECKING:
    from eegdl.metrics.results import Evaluation


def _ranking_score(result: "Evaluation") -> float:
    """Return the accuracy, or for commands the share of cues that are right less the share that are wrong."""
    if result.commands:
        return float(result.commands["right"] - result.commands["wrong"])
    return result.accuracy or 0.0


def _folder_of_best_model(result: "Evaluation", run_folder: Path) -> Path:
    from eegdl.experiment.results import model_folders

    models = result.models
    if not models:
        return run_folder
    best_name = max(models, key=lambda name: _ranking_score(models[name]))
    return model_folders(run_folder, models)[best_name]


@options.with_shared(options.FITTING | options.READING)
def evaluate(
    data: options.Data = None,
    protocol: Annotated[
        str | None, Option(metavar="NAME", help="What is held out: kfold, runs, sessions, subjects or calibration.")
    ] = None,
    folds: Annotated[
        int | None, Option(metavar="N", help="Folds; by default 5, or one for each run, session or subject.")
    ] = None,
    repeats: Annotated[int | None, Option(metavar="N", help="Reshuffles of the k folds.")] = None,
    test_sessions: Annotated[
        str | None, Option(metavar="4,5", help="Test these sessions of each subject, and train on the others.")
    ] = None,
    shots: Annotated[
        str | None, Option(metavar="0,5,10", help="The points of a calibration curve, in trials of each class.")
    ] = None,
    test: Annotated[
        list[str] | None, Option(metavar="DATA", help="Another data set to test on, with the channels that both have.")
    ] = None,
    seeds: Annotated[int | None, Option(metavar="N", help="Repeat it all with N seeds, counting from --seed.")] = None,
    vary: Annotated[
        list[str] | None, Option(metavar="KEY=A,B", help="Compare values of a setting; repeat for all combinations.")
    ] = None,
    jobs: Annotated[int, Option(metavar="N", min=1, help="Folds to run at once, one core each.")] = 1,
    cluster: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run folds on.")] = None,
    model: Annotated[list[str] | None, Option(metavar="NAME", help="One of `eegdl models`; repeat to compare.")] = None,
    keep_models: Annotated[bool, Option("--keep-models", help="Save each fold's model in the run folder.")] = False,
    self_paced: options.SelfPaced = False,
    false_per_minute: options.Budget = None,
    **shared: Any,
) -> None:
    """Cross-validate one or several models on the same splits.

    DATA is files, folders or globs.
    """
    flags = FittingFlags(
        data=data,
        protocol=protocol,
        folds=folds,
        repeats=repeats,
        test_sessions=test_sessions,
        shots=shots,
        test=test,
        seeds=seeds,
        vary=vary,
        self_paced=self_paced,
        false_per_minute=false_per_minute,
        **shared,
    )
    model_names = []
    for text in model or []:  # --model may be repeated, and each may list several
        model_names += options.split_names(text) or []
    requests, folder = prepare("evaluate", flags, model_names)
    require_data_and_one_machine(requests[0].config, "Use --cluster, with a worker for each GPU.")
    with status_line("Loading PyTorch..."):
        from eegdl.experiment.execute import Progress, execute
        from eegdl.experiment.folder import as_the_run_began
        from eegdl.experiment.resolve import resolve
        from eegdl.experiment.workers import Workers

    experiment = resolve("evaluate", as_the_run_began(requests, folder), on_message=to_stdout)
    progress = Progress(to_stdout, FoldCounter())
    result = execute(experiment, folder, Workers(jobs, cluster), progress, keep_models=keep_models)
    if keep_models:
        to_stdout(f"Each fold's model is in {folder.path / 'models'}.")
    best_config = _folder_of_best_model(result, folder.path) / "config.yaml"
    show_result(result, folder.path, command_line("train", "--config", best_config))
