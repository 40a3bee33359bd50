"""The commands that only look: report, models and check-device."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from eegdl.cli.printing import say
from eegdl.errors import EegdlError


def report(
    runs: Annotated[list[Path], Argument(metavar="RUN", hidden=True)],
    out: Annotated[
        Path | None, Option(metavar="FILE.html", help="By default, the run's report.html, or comparison.html.")
    ] = None,
) -> None:
    """Draw a run's report again, or compare several runs on one page.

    RUN is a run folder.
    """
    from eegdl.files import write_text
    from eegdl.report.page import stored_page

    target = out or (runs[0] / "report.html" if len(runs) == 1 else Path("comparison.html"))
    if target.suffix not in (".html", ".htm"):
        raise EegdlError(f"--out {target} must end in .html.")
    write_text(target, stored_page(runs))
    say(f"Wrote {target}")


def models() -> None:
    """List the models that --model takes, the recommended ones first."""
    from eegdl.config.catalog import OPEN, RECOMMENDED, load_config, model_names

    papers = [name for name in model_names() if name not in (*RECOMMENDED, *OPEN)]
    for title, names in {
        "Recommended": RECOMMENDED,
        "Yours, and other libraries'": OPEN,
        "From the papers": papers,
    }.items():
        say(f"{title}:" if names is RECOMMENDED else f"\n{title}:")
        for name in names:
            say(f"  {OPEN.get(name, name):22}{load_config(name).description}")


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
        wrong += [row.work] * (not row.agrees)
    if wrong:
        raise EegdlError(f"The device does not agree with the CPU in: {'; '.join(wrong)}. Use --device cpu.")
