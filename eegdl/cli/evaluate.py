"""`eegdl evaluate`: cross-validate and compare models."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options as o
from eegdl.cli.counters import FoldCounter
from eegdl.cli.fitting import prepare, require_data_and_one_machine
from eegdl.cli.printing import command, ending, meanwhile, say

if TYPE_CHECKING:
    from eegdl.metrics.results import Evaluation


def _merit(result: "Evaluation") -> float:
    if result.commands:
        return float(result.commands["right"] - result.commands["wrong"])
    return result.accuracy or 0.0


@o.taking(o.FITTING | o.READING)
def evaluate(
    data: o.Data = None,
    protocol: Annotated[
        str | None, Option(metavar="NAME", help="What is held out: kfold, runs, sessions, subjects or calibration.")
    ] = None,
    folds: Annotated[
        int | None, Option(metavar="N", help="Folds; by default 5, or one for each run, session or subject.")
    ] = None,
    repeats: Annotated[int | None, Option(metavar="N", help="Reshuffles of the k folds.")] = None,
    jobs: Annotated[int, Option(metavar="N", min=1, help="Folds to run at once, one core each.")] = 1,
    cluster: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run folds on.")] = None,
    model: Annotated[list[str] | None, Option(metavar="NAME", help="One of `eegdl models`; repeat to compare.")] = None,
    self_paced: o.SelfPaced = False,
    false_per_minute: o.Budget = None,
    **shared: Any,
) -> None:
    """Cross-validate one or several models on the same splits.

    DATA is files, folders or globs.
    """
    flags = shared | {"data": data, "protocol": protocol, "folds": folds, "repeats": repeats}
    flags |= {"self_paced": self_paced, "false_per_minute": false_per_minute}
    requests, folder = prepare("evaluate", flags, [name for text in model or [] for name in o.names(text) or []])
    require_data_and_one_machine(requests[0].config, "Use --cluster, with a worker for each GPU.")
    with meanwhile("Loading PyTorch..."):
        from eegdl.experiment.execute import Progress, execute
        from eegdl.experiment.folder import continued
        from eegdl.experiment.resolve import resolve
        from eegdl.experiment.results import model_folders
        from eegdl.experiment.workers import Workers

    experiment = resolve("evaluate", continued(requests, folder), tell=say)
    result = execute(experiment, folder, Workers(jobs, cluster), Progress(say, FoldCounter()))
    best = folder.path
    if models := result.models:
        best = model_folders(folder.path, models)[max(models, key=lambda name: _merit(models[name]))]
    ending(result, folder.path, command("train", "--config", best / "config.yaml"))
