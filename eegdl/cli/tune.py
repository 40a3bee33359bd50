"""`eegdl tune`: search for better settings."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from eegdl.cli import options
from eegdl.cli.fitting import next_step, prepare, require_data_and_one_machine
from eegdl.cli.fitting_flags import FittingFlags
from eegdl.cli.printing import status_line, to_stdout
from eegdl.cli.results import show_result


@options.with_shared(options.FITTING | options.READING)
def tune(
    data: options.Data = None,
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
    test: options.Test = None,
    self_paced: options.SelfPaced = False,
    false_per_minute: options.Budget = None,
    fill_missing: options.FillMissing = False,
    model: options.Model = None,
    **shared: Any,
) -> None:
    """Search for better settings, and score them on unseen trials.

    DATA is files, folders or globs.
    """
    flags = FittingFlags(
        data=data,
        test=test,
        self_paced=self_paced,
        false_per_minute=false_per_minute,
        fill_missing=fill_missing,
        trials=trials,
        sampler=sampler,
        space=space,
        storage=storage,
        study=study,
        timeout=timeout,
        inner_folds=inner_folds,
        single=single,
        **shared,
    )
    (request,), folder = prepare("tune", flags, [model] if model else [])
    require_data_and_one_machine(request.config, "Start tune on each machine, with the same --storage.")
    with status_line("Loading PyTorch..."):
        from eegdl.tuning.study import run_study

    result = run_study(request, None, folder, to_stdout)
    show_result(result, folder.path, next_step(request.config, folder.path, result))
