"""Provides `table`, which gathers runs into a data frame and a paper's table."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eegdl.errors import EegdlError
from eegdl.metrics.results import Evaluation
from eegdl.tables.blocks import blocks_of, tidy_rows
from eegdl.tables.runs import FinishedRun
from eegdl.tables.writing import check_target, write_table

if TYPE_CHECKING:
    import pandas as pd


def finished_runs(runs: list[Any]) -> list[FinishedRun]:
    """Open folders and results, each once."""
    finished: dict[object, FinishedRun] = {}
    for number, run in enumerate(runs, 1):
        if isinstance(run, Evaluation):
            finished.setdefault(run, FinishedRun.of(run, f"result {number}"))
        elif isinstance(run, str | os.PathLike):
            finished.setdefault(Path(run).resolve(), FinishedRun.read(Path(run)))
        else:
            raise EegdlError(
                f"A table is made of run folders, or of results of evaluate, and not a {type(run).__name__}."
            )
    return list(finished.values())


def table(*runs: Any, out: str | os.PathLike[str] | None = None, overwrite: bool = False) -> "pd.DataFrame":
    """Gather the scores of runs, as `eegdl table` does.

    Parameters
    ----------
    *runs : Evaluation, str or path, or lists of those
        What `train`, `evaluate` or `tune` returned, or their run folders.
    out : str or path, optional
        A file to write too. `.csv` holds the data frame, and `.md` and `.tex` the paper's table.
    overwrite : bool
        Replace `out` even if it is no earlier table.

    Returns
    -------
    pandas.DataFrame
        A row for each `data`, `model`, `subject` and `seed`, with `accuracy` as a share, and the other scores.

    Raises
    ------
    EegdlError
        If a folder holds no finished run, none has a score, or `out` is another file.

    Examples
    --------
    >>> import eegdl
    >>> result = eegdl.evaluate(eegdl.simulate(40, depth=0.8), "csp-lda", folds=2, seeds=2)
    >>> eegdl.table(result)[["model", "seed"]].values.tolist()
    [['csp-lda', 0], ['csp-lda', 1]]
    """
    import pandas as pd

    if out is not None:
        check_target(Path(out), overwrite)
    flat = [run for item in runs for run in (item if isinstance(item, list | tuple) else [item])]
    blocks = blocks_of(finished_runs(flat))
    if out is not None:
        write_table(blocks, Path(out))
    return pd.DataFrame(tidy_rows(blocks))
