"""Holds all that prediction needs besides the graph, as model files and exports store it."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from eegdl import limits
from eegdl.cleaning.electrodes import ElectrodeModel
from eegdl.data.checks.seen import Seen
from eegdl.data.options import ReadOptions
from eegdl.data.signal import Signal
from eegdl.errors import EegdlError
from eegdl.migrate.models import in_todays_form
from eegdl.online.alignment import Reference
from eegdl.online.commands import Calibration
from eegdl.online.json_fields import fields_from_json, fields_to_json
from eegdl.versions import installed_versions

FORMAT_VERSION = 4


def model_path(path: Path) -> Path:
    """Find the model file that `path` means: itself, or the one in that run folder."""
    file = path
    if path.is_dir():
        file = path / "model.eegdl"
    if not file.is_file():
        message = f"There is no model at {file}."
        if (path / "checkpoints").is_dir():
            message += " The run did not finish: repeat its command with --resume."
        raise EegdlError(message)
    if file.stat().st_size > limits.MODEL_BYTES:
        raise EegdlError(f"{file} is larger than the {limits.MODEL_BYTES >> 30} GiB that a model may have.")
    return file


@dataclass(frozen=True, eq=False)
class ModelInfo:
    """The description of a trained model.

    model: its name.
    align: how it aligns trials, unless it is told otherwise.
    events: the marker mapping given in training.
    seen: the trials that it knows from training.
    n_trials: all that it has learnt from.
    label_type: the NumPy type of the labels that `Decoder.fit` was given.
    n_later: those of `n_trials` that came by `partial_fit`.
    commands: None unless the model is self-paced.
    electrodes: None if it fills none in.
    fill_share: the largest share of its electrodes that it fills in.
    is_padded: its training trials were padded to one length, so a stop in a cut trial is no fault.
    subjects: the people by the indices that a network's own training step got; empty if it has none.
    versions: of eegdl and its main libraries, when it was trained; empty if its file does not say.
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
    is_padded: bool = False
    subjects: tuple[str, ...] = ()
    versions: dict[str, str] = field(default_factory=installed_versions)

    @property
    def fills(self) -> bool:
        """Whether the model can fill in failed electrodes."""
        return self.electrodes is not None

    @property
    def level(self) -> float:
        """The training trials' typical amplitude in 8-30 Hz, in volts. Formats 1 and 2 give that of the first band."""
        return self.signal.level or self.signal.amplitude * self.reference.spread

    def reading(self, options: ReadOptions) -> ReadOptions:
        """Return `options` as they apply to recordings that this model is to decode."""
        return options.for_decoding(options.channels or self.signal.channels, self.fills)

    def to_json(self) -> dict[str, Any]:
        # The electrodes have their own JSON, so `asdict` need not copy them.
        content = {"format": FORMAT_VERSION, **asdict(replace(self, electrodes=None))}
        content["reference"] = fields_to_json(self.reference)
        content["seen"] = self.seen.to_json()
        if self.commands:
            content["commands"] = self.commands.to_json()
        if self.electrodes:
            content["electrodes"] = self.electrodes.to_json()
        return content

    @classmethod
    def from_json(cls, content: dict[str, Any], source: object) -> "ModelInfo":
        """Read a description of this or an earlier format. `source` names its file in errors."""
        if content["format"] > FORMAT_VERSION:
            raise EegdlError(
                f"{source} has format version {content['format']}, newer than the {FORMAT_VERSION} that this eegdl "
                "reads. Upgrade eegdl."
            )
        content = in_todays_form(content)
        signal = Signal(**fields_from_json(content["signal"], sequence_type=tuple))
        commands = None
        if content["commands"]:
            commands = Calibration.from_json(content["commands"])
        electrodes = None
        if content["electrodes"]:
            electrodes = ElectrodeModel.from_json(content["electrodes"], signal.n_samples, signal.sfreq)
        return cls(
            model=content["model"],
            signal=signal,
            reference=Reference(**fields_from_json(content["reference"])),
            align=content["align"],
            events=content["events"],
            seen=Seen.from_json(content["seen"]),
            n_trials=content["n_trials"],
            label_type=content["label_type"],
            n_later=content["n_later"],
            commands=commands,
            electrodes=electrodes,
            fill_share=content["fill_share"],
            is_padded=content["is_padded"],
            subjects=tuple(content["subjects"]),
            versions=dict(content.get("versions", {})),
        )
