"""The model and the report that a recording ends with. They are what `eegdl train` makes of its files."""

import shutil
import tempfile
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from eegdl.api.estimator import Decoder
from eegdl.experiment.execute import Progress, execute
from eegdl.experiment.folder import RunFolder
from eegdl.experiment.resolve import Tell, resolve
from eegdl.files import atomic
from eegdl.live.plan import ModelPlan
from eegdl.metrics.results import Evaluation

_KEPT = ("model.eegdl", "report.html")


def _copy_keeping_earlier(run: Path, out: Path, tell: Tell) -> None:
    """An earlier model and its report get the next free number."""

    def numbered(name: str, number: int) -> Path:
        return (out / name).with_stem(f"{Path(name).stem}-{number}")

    number = next(number for number in count(1) if not any(numbered(name, number).exists() for name in _KEPT))
    for name in (name for name in _KEPT if (run / name).exists()):
        with atomic(out / name) as draft:
            shutil.copyfile(run / name, draft)
            if (out / name).exists():
                (out / name).rename(numbered(name, number))
                tell(f"The earlier {name} is now {numbered(name, number)}.")


def train_final_model(
    plan: ModelPlan, files: Sequence[Path], out: Path, notes: Sequence[str], tell: Tell
) -> Evaluation:
    """notes: for the report."""
    data: dict[str, object] = {"data.files": [str(file) for file in files]}
    if plan.start_of_training:
        data["data.init"] = plan.start_of_training
    request = Decoder(plan.model, settings=plan.settings).request().with_settings(data)
    with tempfile.TemporaryDirectory() as scratch:
        folder = RunFolder(Path(scratch, "run"), "train")
        experiment = resolve("train", [request], trust=plan.trust, tell=tell)
        result = execute(experiment, folder, progress=Progress(tell), notes=notes)
        _copy_keeping_earlier(folder.path, out, tell)
    return result
