"""Where a fit leaves its checkpoints and logs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from eegdl.errors import EegdlError


@dataclass(frozen=True)
class Workspace:
    """Without a folder, a fit writes nothing. With `resume`, it goes on from a checkpoint that it finds there."""

    folder: Path | None = None
    stage: str = "last"
    progress: bool = False
    resume: bool = False
    snapshot: Callable[[], Any] | None = None  # the whole model, so that a checkpoint can predict
    callbacks: Sequence[Any] = ()  # the user's own, for Lightning

    @property
    def checkpoint(self) -> Path | None:
        return None if self.folder is None else self.folder / "checkpoints" / f"{self.stage}.ckpt"

    def named(self, part: str) -> "Workspace":
        """For a further run of Lightning within this fit. One that leaves nothing behind needs no name."""
        return self if self == Workspace() else replace(self, stage=f"{self.stage}-{part}")


def read_checkpoint(path: Path) -> dict[str, Any]:
    import torch

    try:
        return dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:
        raise EegdlError(
            f"{path} is damaged, or is not an eegdl checkpoint: only tensors and plain values are ever loaded."
        ) from error
