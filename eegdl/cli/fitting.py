"""The commands that fit: train, evaluate and tune."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options as o
from eegdl.cli.printing import FoldCounter, command, ending, meanwhile, say
from eegdl.errors import EegdlError

if TYPE_CHECKING:
    from eegdl.config.schema import Config
    from eegdl.experiment.folder import RunFolder
    from eegdl.metrics.results import Evaluation


def _folder(given: dict[str, Any], name: str) -> tuple["RunFolder", Path | None]:
    """The run folder, and its stored config if the run is being resumed."""
    from eegdl.experiment.folder import RunFolder

    folder = RunFolder.choose(given["out"], name, given["resume"], given["overwrite"])
    return folder, folder.path / "config.yaml" if folder.resume else None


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
    return command("predict", folder, config.data.test[-1] if config.data.test else "NEW_RECORDING", *flags)


@o.taking(o.FITTING | o.READING)
def train(
    data: o.Data = None,
    test: o.Test = None,
    init: Annotated[str | None, Option(metavar="MODEL", help="A saved model to fine-tune.")] = None,
    self_paced: o.SelfPaced = False,
    false_per_minute: o.Budget = None,
    model: o.Model = None,
    **shared: Any,
) -> None:
    """Score a model on unseen trials, and save it.

    DATA is files, folders or globs. Without it, a simulated recording is used.
    """
    given = shared | {"data": data, "test": test, "init": init}
    given |= {"self_paced": self_paced, "false_per_minute": false_per_minute}
    from eegdl.training.devices import is_main_process

    folder, stored = _folder(given, "train")
    resolved = o.build_config(given, model, stored)
    folder.check(resolved)
    with meanwhile("Loading PyTorch..."):
        from eegdl.experiment.data import Given, silent
        from eegdl.experiment.train import run_training

    if not (main := is_main_process(resolved.training)):
        warnings.simplefilter("ignore")
    result = run_training(resolved, folder, say if main else silent, Given(trust=shared["trust"]))
    if main:
        ending(result, folder.path, _next_step(resolved, folder.path, result))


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
    given = shared | {"data": data, "protocol": protocol, "folds": folds, "repeats": repeats}
    given |= {"self_paced": self_paced, "false_per_minute": false_per_minute}
    from eegdl.config.catalog import with_settings

    folder, stored = _folder(given, "evaluate")
    chosen: list[str | None] = [name for text in model or [] for name in o.names(text) or []]
    first, *rivals = [o.build_config(given, name, None if model else stored) for name in chosen or [None]]
    if rivals:
        first = with_settings(first, {"evaluation.rivals": [rival.model_dump(mode="json") for rival in rivals]})
    folder.check(first)
    _one_machine(first, "Use --cluster, with a worker for each GPU.")
    with meanwhile("Loading PyTorch..."):
        from eegdl.experiment.evaluate import folder_name, run_evaluation

    result = run_evaluation(first, folder, say, jobs=jobs, cluster=cluster, on_fold=FoldCounter())
    each = result.models or {}
    best = (
        folder.path / "models" / folder_name(max(each, key=lambda name: each[name].accuracy or 0))
        if each
        else folder.path
    )
    ending(result, folder.path, command("train", "--config", best / "config.yaml"))


@o.taking(o.FITTING | o.READING)
def tune(
    data: o.Data = None,
    trials: Annotated[int, Option(metavar="N", min=1, help="Finished trials that the study should have in all.")] = 50,
    sampler: Annotated[str, Option(metavar="bga|tpe|cmaes|random", help="How trials are proposed.")] = "bga",
    space: Annotated[Path | None, Option(metavar="FILE", help="A search space in YAML.")] = None,
    storage: Annotated[str | None, Option(metavar="URL", help="An Optuna database; by default a journal file.")] = None,
    study: Annotated[str, Option(metavar="NAME", help="The study's name in the storage.")] = "eegdl",
    timeout: Annotated[float | None, Option(metavar="SECONDS", min=0, help="Start no trial after this time.")] = None,
    inner_folds: Annotated[int, Option("--folds", metavar="N", min=2, help="Inner folds.")] = 3,
    single: Annotated[bool, Option("--single", help="Keep one config, not an ensemble of a few.")] = False,
    test: o.Test = None,
    model: o.Model = None,
    **shared: Any,
) -> None:
    """Search for better settings, and score them on unseen trials.

    DATA is files, folders or globs.
    """
    given = shared | {"data": data, "test": test}
    folder, stored = _folder(given, "tune")
    resolved = o.build_config(given, model, stored)
    folder.check(resolved)
    _one_machine(resolved, "Start tune on each machine, with the same --storage.")
    with meanwhile("Loading PyTorch..."):
        from eegdl.tuning.study import Plan, run_tuning

    plan = Plan(trials, sampler, space, storage, study, timeout, inner_folds, single)
    result = run_tuning(resolved, plan, folder, say)
    ending(result, folder.path, _next_step(resolved, folder.path, result))
