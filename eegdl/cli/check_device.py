"""`eegdl check-device`: compare a GPU with the CPU."""

from typing import Annotated

from typer import Option

from eegdl.cli import options
from eegdl.cli.printing import to_stdout
from eegdl.errors import EegdlError


def check_device(
    device: Annotated[str, Option(metavar="auto|cuda|cuda:1|mps|...", help="The device to check.")] = "auto",
    trials: Annotated[int, Option(metavar="N", min=20, help="Simulated trials to train on.")] = 360,
    steps: Annotated[int, Option(metavar="N", min=1, help="Training steps in each fit.")] = 150,
    model: options.Model = None,
    pretrained: Annotated[
        str | None, Option(metavar="REPO|FOLDER", help="Pretrained weights for --model braindecode:NAME.")
    ] = None,
) -> None:
    """Check that a GPU gives the CPU's results, and time both."""
    from eegdl.api import check_device as device_check
    from eegdl.training.devices import find_device

    to_stdout(f"| Work | CPU | {find_device(device)} | Ratio | Difference | Allowed |\n|---|---|---|---|---|---|")
    disagreements = []
    for row in device_check.check_device(device, trials, steps, model or "default", pretrained):
        speedup = row.cpu_seconds / row.device_seconds
        times = f"{row.cpu_seconds:.2f} s | {row.device_seconds:.2f} s | {speedup:.1f}x"
        to_stdout(f"| {row.work} | {times} | {row.difference:.2g} | {row.allowed:g} |")
        if not row.agrees:
            disagreements.append(row.work)
    if disagreements:
        raise EegdlError(f"The device does not agree with the CPU in: {'; '.join(disagreements)}. Use --device cpu.")
