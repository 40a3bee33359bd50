"""`eegdl train`: score a model on unseen trials, and save it."""

import warnings
from typing import Annotated, Any

from typer import Option

from eegdl.cli import options
from eegdl.cli.fitting import next_step, practice_command, prepare
from eegdl.cli.fitting_flags import FittingFlags
from eegdl.cli.printing import status_line, to_stdout
from eegdl.cli.results import show_result


@options.with_shared(options.FITTING | options.READING)
def train(
    data: options.Data = None,
    test: options.Test = None,
    init: Annotated[str | None, Option(metavar="MODEL", help="A saved model to fine-tune.")] = None,
    self_paced: options.SelfPaced = False,
    false_per_minute: options.Budget = None,
    fill_missing: options.FillMissing = False,
    model: options.Model = None,
    **shared: Any,
) -> None:
    """Score a model on unseen trials, and save it.

    DATA is files, folders or globs. Without it, a simulated recording is used.
    """
    flags = FittingFlags(
        data=data,
        test=test,
        init=init,
        self_paced=self_paced,
        false_per_minute=false_per_minute,
        fill_missing=fill_missing,
        **shared,
    )
    requests, folder = prepare("train", flags, [model] if model else [])
    with status_line("Loading PyTorch..."):
        from eegdl.experiment.execute import Progress, execute
        from eegdl.experiment.folder import as_the_run_began
        from eegdl.experiment.resolve import resolve, silent
        from eegdl.training.devices import is_main_process

    # Of several processes that train together, only the main one prints.
    is_main = is_main_process(requests[0].config.training)
    if not is_main:
        warnings.simplefilter("ignore")
    on_message = to_stdout if is_main else silent
    experiment = resolve("train", as_the_run_began(requests, folder), trust=flags.trust, on_message=on_message)
    result = execute(experiment, folder, progress=Progress(on_message))
    if is_main:
        show_result(result, folder.path, next_step(experiment.config, folder.path, result))
        if result.commands:
            to_stdout(f"Practise  {practice_command(experiment.config.data.files, folder.path)}")
