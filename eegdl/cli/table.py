"""`eegdl table`: gather runs into a paper's table, or a tidy CSV file."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from eegdl.cli.options import warn_of_unused
from eegdl.cli.printing import to_stdout


def table(
    runs: Annotated[list[Path], Argument(metavar="RUN", hidden=True)],
    out: Annotated[
        Path | None, Option(metavar="FILE.csv|.md|.tex", help="By default, Markdown goes to standard output.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace --out even if it is no earlier table.")] = False,
) -> None:
    """Gather runs into a paper's table, or a tidy CSV file.

    RUN is a run folder. Runs on the same data with the same protocol make one block, whose models are compared.
    """
    from eegdl.api.table import finished_runs
    from eegdl.tables.blocks import blocks_of
    from eegdl.tables.writing import as_markdown, check_target, write_table

    if out is None:
        warn_of_unused({"overwrite": overwrite}, "there is no --out")
        sys.stdout.write(as_markdown(blocks_of(finished_runs(runs))))
        return
    check_target(out, overwrite)
    write_table(blocks_of(finished_runs(runs)), out)
    to_stdout(f"Wrote {out}")
