"""Does what `train`, `evaluate` and `tune` do alike, before and after they fit."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from eegdl.cli.fitting_flags import FittingFlags
from eegdl.cli.printing import command_line
from eegdl.errors import EegdlError

if TYPE_CHECKING:
    from eegdl.config.request import Request
    from eegdl.config.schema import Config
    from eegdl.experiment.folder import RunFolder
    from eegdl.metrics.results import Evaluation


def prepare(command_name: str, flags: FittingFlags, models: list[str]) -> tuple[list["Request"], "RunFolder"]:
    """Return each model's request and the run folder, after all the checks that need no torch."""
    from eegdl.cli.requests import requests_of
    from eegdl.experiment.folder import RunFolder

    folder = RunFolder.choose(flags.out, command_name, flags.resume, flags.overwrite)
    requests = requests_of(flags, models, folder)
    folder.check(requests[0].config.training)
    if flags.resume and not (requests[0].config.data.files or folder.stamp()):
        raise EegdlError(f"There is no {command_name} run to resume in {folder.path}. Repeat its whole command.")
    return requests, folder


def require_data_and_one_machine(config: "Config", way_out: str) -> None:
    """Refuse a config without recordings, or with several nodes. `way_out` says how else to use several machines."""
    if not config.data.files:
        raise EegdlError("Give the recordings as DATA: files, folders or globs.")
    if config.training.nodes > 1:
        raise EegdlError(f"Many small fits gain nothing from DDP, so training.nodes is 1 here. {way_out}")


def next_step(config: "Config", folder: Path, result: "Evaluation") -> str:
    """Return the command to suggest next. It names no training file, as predictions of one would flatter."""
    from eegdl.config.trust import code_to_predict

    if not config.data.files:
        return "eegdl inspect YOUR_RECORDINGS"
    fitted_config = config
    if result.fitted:
        fitted_config = result.fitted.config
    flags = []
    if any(code_to_predict(fitted_config)):
        flags.append("--trust")
    if config.commands:
        flags.append("--commands")
    if config.data.fill_missing:
        flags.append("--fill-missing")
    if config.data.test:
        return command_line("predict", folder, config.data.test[-1], *flags)
    return command_line("predict", folder, "NEW_RECORDING", *flags)


def practice_command(data: Sequence[str], model: Path) -> str:
    """Return the command that practises with a model. It adds to `data`, if that is one person's from `record`."""
    from eegdl.live.run_files import folder_and_subject

    words: list[object] = ["record", "--init", model, "--source", "SOURCE"]
    origin = folder_and_subject([Path(path) for path in data])
    if origin:
        folder, subject = origin
        words += ["--subject", subject, "--out", folder]
    return command_line(*words)
