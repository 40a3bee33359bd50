"""Say where a fit leaves its checkpoints and logs, and read a checkpoint back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from eegdl.errors import EegdlError
from eegdl.shortage import raise_if_shortage


@dataclass(frozen=True)
class Workspace:
    """The surroundings of a fit: what it writes and shows, and whether it resumes."""

    folder: Path | None = None  # without one, the fit writes nothing
    stage: str = "last"  # the name of its checkpoint and of its logs
    progress: bool = False  # show a progress bar
    resume: bool = False  # go on from a checkpoint that is found in the folder
    snapshot: Callable[[], Any] | None = None  # the whole model, so that a checkpoint can predict
    callbacks: Sequence[Any] = ()  # the user's own, for Lightning

    @property
    def checkpoint(self) -> Path | None:
        if self.folder is None:
            return None
        return self.folder / "checkpoints" / f"{self.stage}.ckpt"

    def named(self, part: str) -> "Workspace":
        """Return the workspace for a further run of Lightning within this fit, whose stage ends in `part`."""
        if self == Workspace():  # it leaves nothing behind, and so needs no name
            return self
        return replace(self, stage=f"{self.stage}-{part}")


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Load a checkpoint onto the CPU. Only tensors and plain values are accepted."""
    import torch

    try:
        return dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:
        raise_if_shortage(error, f"reading {path}")
        raise EegdlError(
            f"{path} is damaged, or is not an eegdl checkpoint: only tensors and plain values are ever loaded."
        ) from error
