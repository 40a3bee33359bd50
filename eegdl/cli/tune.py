"""`eegdl tune`: search for better settings."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options as o
from eegdl.cli.fitting import next_step, prepare, require_data_and_one_machine
from eegdl.cli.printing import ending, meanwhile, say

if TYPE_CHECKING:
    pass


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
    (request,), folder = prepare("tune", flags, [model] if model else [])
    require_data_and_one_machine(request.config, "Start tune on each machine, with the same --storage.")
    with meanwhile("Loading PyTorch..."):
        from eegdl.tuning.study import run_study

    result = run_study(request, None, folder, say)
    ending(result, folder.path, next_step(request.config, folder.path, result))
