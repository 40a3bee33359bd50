"""`eegdl report`: draw a run's report again, or compare runs."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from eegdl.cli.printing import to_stdout
from eegdl.errors import EegdlError


def _default_page(runs: list[Path]) -> Path:
    if len(runs) == 1:
        return runs[0] / "report.html"
    return Path("comparison.html")


def report(
    runs: Annotated[list[Path], Argument(metavar="RUN", hidden=True)],
    out: Annotated[
        Path | None, Option(metavar="FILE.html", help="By default, the run's report.html, or comparison.html.")
    ] = None,
) -> None:
    """Draw a run's report again, or compare several runs.

    RUN is a run folder.
    """
    from eegdl.files import write_text
    from eegdl.report.page import stored_page

    target = out or _default_page(runs)
    if target.suffix not in (".html", ".htm"):
        raise EegdlError(f"--out {target} must end in .html.")
    write_text(target, stored_page(runs))
    to_stdout(f"Wrote {target}")
