"""The commands that fit: train, evaluate and tune."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options as o
from eegdl.cli.counters import FoldCounter
from eegdl.cli.printing import command, ending, meanwhile, say
from eegdl.errors import EegdlError

if TYPE_CHECKING:
    from eegdl.config.request import Request
    from eegdl.config.schema import Config
    from eegdl.experiment.folder import RunFolder
    from eegdl.metrics.results import Evaluation


def _prepare(command_name: str, flags: dict[str, Any], models: list[str]) -> tuple[list["Request"], "RunFolder"]:
    """All that can be checked before torch is loaded."""
    from eegdl.cli.requests import requests_of
    from eegdl.experiment.folder import RunFolder

    folder = RunFolder.choose(flags["out"], command_name, flags["resume"], flags["overwrite"])
    requests = requests_of(flags, models, folder)
    folder.check(requests[0].config.training)
    return requests, folder


def _one_machine(config: "Config", instead: str) -> None:
    if not config.data.files:
        raise EegdlError("Give the recordings as DATA: files, folders or globs.")
    if config.training.nodes > 1:
        raise EegdlError(f"Many small fits gain nothing from DDP, so training.nodes is 1 here. {instead}")


def _next_step(config: "Config", folder: Path, result: "Evaluation") -> str:
    """Never a file that the model was trained on: its predictions would flatter."""
    from eegdl.config.trust import code_to_predict

    if not config.data.files:
        return "eegdl inspect YOUR_RECORDINGS"
    flags = ["--trust"] * any(code_to_predict(result.fitted.config if result.fitted else config))
    flags += ["--commands"] * bool(config.commands)
    if config.data.fill_missing:
        flags.append("--fill-missing")
    return command("predict", folder, config.data.test[-1] if config.data.test else "NEW_RECORDING", *flags)


def _merit(result: "Evaluation") -> float:
    if result.commands:
        return float(result.commands["right"] - result.commands["wrong"])
    return result.accuracy or 0.0


@o.taking(o.FITTING | o.READING)
def train(
    data: o.Data = None,
    test: o.Test = None,
    init: Annotated[str | None, Option(metavar="MODEL", help="A saved model to fine-tune.")] = None,
    self_paced: o.SelfPaced = False,
    false_per_minute: o.Budget = None,
    fill_missing: o.FillMissing = False,
    model: o.Model = None,
    **shared: Any,
) -> None:
    """Score a model on unseen trials, and save it.

    DATA is files, folders or globs. Without it, a simulated recording is used.
    """
    flags = shared | {"data": data, "test": test, "init": init, "fill_missing": fill_missing}
    flags |= {"self_paced": self_paced, "false_per_minute": false_per_minute}
    requests, folder = _prepare("train", flags, [model] if model else [])
    with meanwhile("Loading PyTorch..."):
        from eegdl.experiment.execute import Progress, execute
        from eegdl.experiment.folder import continued
        from eegdl.experiment.resolve import resolve, silent
        from eegdl.training.devices import is_main_process

    is_main = is_main_process(requests[0].config.training)
    if not is_main:
        warnings.simplefilter("ignore")
    tell = say if is_main else silent
    experiment = resolve("train", continued(requests, folder), trust=shared["trust"], tell=tell)
    result = execute(experiment, folder, progress=Progress(tell))
    if is_main:
        ending(result, folder.path, _next_step(experiment.config, folder.path, result))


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
    requests, folder = _prepare("evaluate", flags, [name for text in model or [] for name in o.names(text) or []])
    _one_machine(requests[0].config, "Use --cluster, with a worker for each GPU.")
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


@o.taking(o.FITTING | o.READING)
def tune(
    data: o.Data = None,
    trials: Annotated[
        int | None, Option(metavar="N", min=1, help="Finished trials that the study should have in all (50).")
    ] = None,
    sampler: Annotated[
        str | None, Option(metavar="bga|tpe|cmaes|random", help="How trials are proposed (bga).")
    ] = None,
    space: Annotated[Path | None, Option(metavar="FILE", help="A search space in YAML.")] = None,
    storage: Annotated[str | None, Option(metavar="URL", help="An Optuna database; by default a journal file.")] = None,
    study: Annotated[str | None, Option(metavar="NAME", help="The study's name in the storage (eegdl).")] = None,
    timeout: Annotated[float | None, Option(metavar="SECONDS", min=0, help="Start no trial after this time.")] = None,
    inner_folds: Annotated[int | None, Option("--folds", metavar="N", min=2, help="Inner folds (3).")] = None,
    single: Annotated[bool, Option("--single", help="Keep one config, not an ensemble of a few.")] = False,
    test: o.Test = None,
    self_paced: o.SelfPaced = False,
    false_per_minute: o.Budget = None,
    fill_missing: o.FillMissing = False,
    model: o.Model = None,
    **shared: Any,
) -> None:
    """Search for better settings, and score them on unseen trials.

    DATA is files, folders or globs.
    """
    flags = shared | {"data": data, "test": test, "self_paced": self_paced, "false_per_minute": false_per_minute}
    flags |= {"trials": trials, "sampler": sampler, "space": space, "storage": storage, "study": study}
    flags |= {"timeout": timeout, "inner_folds": inner_folds, "single": single or None, "fill_missing": fill_missing}
    (request,), folder = _prepare("tune", flags, [model] if model else [])
    _one_machine(request.config, "Start tune on each machine, with the same --storage.")
    with meanwhile("Loading PyTorch..."):
        from eegdl.tuning.study import run_study

    result = run_study(request, None, folder, say)
    ending(result, folder.path, _next_step(request.config, folder.path, result))
