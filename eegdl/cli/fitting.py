"""What `train`, `evaluate` and `tune` do alike, before and after they fit."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from eegdl.cli.printing import command
from eegdl.errors import EegdlError

if TYPE_CHECKING:
    from eegdl.config.request import Request
    from eegdl.config.schema import Config
    from eegdl.experiment.folder import RunFolder
    from eegdl.metrics.results import Evaluation


def prepare(command_name: str, flags: dict[str, Any], models: list[str]) -> tuple[list["Request"], "RunFolder"]:
    """All that can be checked before torch is loaded."""
    from eegdl.cli.requests import requests_of
    from eegdl.experiment.folder import RunFolder

    folder = RunFolder.choose(flags["out"], command_name, flags["resume"], flags["overwrite"])
    requests = requests_of(flags, models, folder)
    folder.check(requests[0].config.training)
    return requests, folder


def require_data_and_one_machine(config: "Config", instead: str) -> None:
    if not config.data.files:
        raise EegdlError("Give the recordings as DATA: files, folders or globs.")
    if config.training.nodes > 1:
        raise EegdlError(f"Many small fits gain nothing from DDP, so training.nodes is 1 here. {instead}")


def next_step(config: "Config", folder: Path, result: "Evaluation") -> str:
    """Never a file that the model was trained on: its predictions would flatter."""
    from eegdl.config.trust import code_to_predict

    if not config.data.files:
        return "eegdl inspect YOUR_RECORDINGS"
    flags = []
    if any(code_to_predict(result.fitted.config if result.fitted else config)):
        flags.append("--trust")
    if config.commands:
        flags.append("--commands")
    if config.data.fill_missing:
        flags.append("--fill-missing")
    return command("predict", folder, config.data.test[-1] if config.data.test else "NEW_RECORDING", *flags)
