"""All that prediction needs besides the graph, as model files and exports store it."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from eegdl import limits
from eegdl.cleaning.electrodes import ElectrodeModel
from eegdl.data.checks.seen import Seen
from eegdl.data.options import ReadOptions
from eegdl.data.signal import Signal
from eegdl.errors import EegdlError
from eegdl.migrate.models import in_todays_form
from eegdl.online.alignment import Reference
from eegdl.online.commands import Calibration

FORMAT_VERSION = 3


def model_path(path: Path) -> Path:
    """Find the model file that `path` means: itself, or the one in that run folder."""
    file = path / "model.eegdl" if path.is_dir() else path
    if not file.is_file():
        unfinished = (
            " The run did not finish: repeat its command with --resume." if (path / "checkpoints").is_dir() else ""
        )
        raise EegdlError(f"There is no model at {file}.{unfinished}")
    if file.stat().st_size > limits.MODEL_BYTES:
        raise EegdlError(f"{file} is larger than the {limits.MODEL_BYTES >> 30} GiB that a model may have.")
    return file


@dataclass(frozen=True, eq=False)
class ModelInfo:
    """events: the marker mapping given in training. n_trials: all that it has learnt from.

    n_later: those of them that came by `partial_fit`. commands: only a self-paced model has them.
    electrodes: None if it fills none in. fill_share: of its electrodes, the most that it fills.
    label_type: the NumPy type of the labels that `Decoder.fit` was given.
    """

    model: str
    signal: Signal
    reference: Reference
    align: str
    events: dict[str, str] | None
    seen: Seen = field(default_factory=Seen)
    n_trials: int = 0
    label_type: str = "str"
    n_later: int = 0
    commands: Calibration | None = None
    electrodes: ElectrodeModel | None = None
    fill_share: float = 0.0

    @property
    def fills(self) -> bool:
        return self.electrodes is not None

    def reading(self, options: ReadOptions) -> ReadOptions:
        """`options`, for recordings that this model is to decode."""
        return options.for_decoding(options.channels or self.signal.channels, self.fills)

    def to_json(self) -> dict[str, Any]:
        reference = {key: np.asarray(value).tolist() for key, value in asdict(self.reference).items()}
        parts = {
            "reference": reference,
            "seen": self.seen.to_json(),
            "commands": self.commands and self.commands.to_json(),
            "electrodes": self.electrodes and self.electrodes.to_json(),
        }
        return {"format": FORMAT_VERSION, **asdict(replace(self, electrodes=None)), **parts}

    @classmethod
    def from_json(cls, content: dict[str, Any], source: object) -> "ModelInfo":
        if content["format"] > FORMAT_VERSION:
            raise EegdlError(
                f"{source} has format version {content['format']}, newer than the {FORMAT_VERSION} that this eegdl "
                "reads. Upgrade eegdl."
            )
        content = in_todays_form(content)
        signal: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in content["signal"].items()}
        reference: dict[str, Any] = {
            k: np.array(v) if isinstance(v, list) else v for k, v in content["reference"].items()
        }
        electrodes = content["electrodes"]
        return cls(
            content["model"],
            Signal(**signal),
            Reference(**reference),
            content["align"],
            content["events"],
            Seen.from_json(content["seen"]),
            content["n_trials"],
            content["label_type"],
            content["n_later"],
            content["commands"] and Calibration.from_json(content["commands"]),
            electrodes and ElectrodeModel.from_json(electrodes, signal["n_samples"], signal["sfreq"]),
            content["fill_share"],
        )
