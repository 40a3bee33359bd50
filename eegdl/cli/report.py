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
    figures: Annotated[
        str | None,
        Option(metavar="pdf|svg|png", help="Also write each figure, beside the page, as in report-figures/."),
    ] = None,
) -> None:
    """Draw a run's report again, or compare several runs.

    RUN is a run folder.
    """
    from eegdl.files import write_text
    from eegdl.report.figure_files import check_format, write_plots
    from eegdl.report.page import stored_page, stored_plots

    target = out or _default_page(runs)
    if target.suffix not in (".html", ".htm"):
        raise EegdlError(f"--out {target} must end in .html.")
    if figures is not None:
        check_format(figures)
    write_text(target, stored_page(runs))
    to_stdout(f"Wrote {target}")
    if figures:
        folder = target.with_name(f"{target.stem}-figures")
        files = write_plots(stored_plots(runs), folder, figures)
        to_stdout(f"Wrote {len(files)} figure(s) in {folder}")
