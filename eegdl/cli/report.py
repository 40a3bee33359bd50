"""`eegdl report`: draw a run's report again, or compare runs."""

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
