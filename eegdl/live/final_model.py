"""Trains the model, with its report, that a recording ends with. They are what `eegdl train` makes of its files."""

import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

from eegdl.api.estimator import Decoder
from eegdl.config.request import Request
from eegdl.experiment.execute import Progress, execute
from eegdl.experiment.folder import RunFolder
from eegdl.experiment.resolve import resolve
from eegdl.files import atomic
from eegdl.live.plan import ModelPlan
from eegdl.locks import scratch_folder
from eegdl.metrics.results import Evaluation
from eegdl.shortage import naming_shortages

_KEPT_FILES = ("model.eegdl", "report.html")


def _numbered(path: Path, number: int) -> Path:
    return path.with_stem(f"{path.stem}-{number}")


def _copy_keeping_earlier(run: Path, out: Path, on_message: Callable[[str], None]) -> None:
    """Copy a run's model and report to `out`. An earlier model and its report there get the next free number."""
    number = 1
    while any(_numbered(out / name, number).exists() for name in _KEPT_FILES):
        number += 1
    for name in _KEPT_FILES:
        if not (run / name).exists():
            continue
        target = out / name
        with atomic(target) as draft:
            shutil.copyfile(run / name, draft)
            if target.exists():
                earlier = _numbered(target, number)
                target.rename(earlier)
                on_message(f"The earlier {name} is now {earlier}.")


def request_for(plan: ModelPlan, files: Sequence[Path]) -> Request:
    """Return the request that trains the plan's full model on this session's `files`."""
    settings: dict[str, object] = {"data.files": [str(file) for file in [*plan.earlier_files, *files]]}
    if plan.init_to_fine_tune:
        settings["data.init"] = plan.init_to_fine_tune
    if plan.false_per_minute is not None:
        settings["commands.false_per_minute"] = plan.false_per_minute
    return Decoder(plan.model, settings=plan.settings).request().with_settings(settings)


def train_final_model(
    plan: ModelPlan, files: Sequence[Path], out: Path, notes: Sequence[str], on_message: Callable[[str], None]
) -> Evaluation:
    """Train on `files`, put the model and its report in `out`, and return the scores. notes: for the report."""
    request = request_for(plan, files)
    with naming_shortages(), scratch_folder() as scratch:
        folder = RunFolder(scratch / "run", "train")
        experiment = resolve("train", [request], trust=plan.trust, on_message=on_message)
        result = execute(experiment, folder, progress=Progress(on_message), notes=notes)
        _copy_keeping_earlier(folder.path, out, on_message)
    return result
