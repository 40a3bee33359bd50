"""`eegdl check-device`: compare a GPU with the CPU."""

from typing import Annotated

from typer import Option

from eegdl.cli.printing import say
from eegdl.errors import EegdlError


def check_device(
    device: Annotated[str, Option(metavar="auto|cuda|cuda:1|mps|...", help="The device to check.")] = "auto",
    trials: Annotated[int, Option(metavar="N", min=20, help="Simulated trials to train on.")] = 360,
    steps: Annotated[int, Option(metavar="N", min=1, help="Training steps in each fit.")] = 150,
) -> None:
    """Check that a GPU gives the CPU's results, and time both."""
    from eegdl.api import check_device as job
    from eegdl.training.devices import find_device

    say(f"| Work | CPU | {find_device(device)} | Ratio | Difference | Allowed |\n|---|---|---|---|---|---|")
    wrong = []
    for row in job.check_device(device, trials, steps):
        times = f"{row.cpu_seconds:.2f} s | {row.device_seconds:.2f} s | {row.cpu_seconds / row.device_seconds:.1f}x"
        say(f"| {row.work} | {times} | {row.difference:.2g} | {row.allowed:g} |")
        if not row.agrees:
            wrong.append(row.work)
    if wrong:
        raise EegdlError(f"The device does not agree with the CPU in: {'; '.join(wrong)}. Use --device cpu.")
