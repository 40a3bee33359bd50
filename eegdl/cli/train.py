"""`eegdl train`: score a model on unseen trials, and save it."""

import warnings
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options as o
from eegdl.cli.fitting import next_step, prepare
from eegdl.cli.printing import ending, meanwhile, say

if TYPE_CHECKING:
    pass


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
    requests, folder = prepare("train", flags, [model] if model else [])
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
        ending(result, folder.path, next_step(experiment.config, folder.path, result))
