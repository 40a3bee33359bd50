"""Writes figures as files for a paper, in which lines are vectors and text stays text."""

import re
from collections.abc import Iterable
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from eegdl.errors import EegdlError, listing, quietly, warn
from eegdl.files import atomic
from eegdl.report.contents import Plot

# Each format's metadata. Without a date, the same figure gives the same bytes.
FORMATS = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}
_DPI = 300  # of a PNG file, and of the colour maps within the others


def check_format(suffix: str) -> None:
    if suffix not in FORMATS:
        raise EegdlError(f"--figures takes one of {listing(FORMATS)}, not '{suffix}'.")


def write_figure(figure: Figure, path: Path) -> None:
    """Write it whole or not at all, in the format of the path's suffix."""
    suffix = path.suffix.removeprefix(".")
    # Type 42 embeds TrueType fonts, where Matplotlib would draw each letter as a shape of Type 3.
    settings = matplotlib.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": "eegdl"})
    with atomic(path) as draft, settings, quietly():  # it would warn of each glyph that the font lacks
        figure.savefig(draft, format=suffix, dpi=_DPI, metadata=FORMATS[suffix])


def write_plots(plots: Iterable[Plot], folder: Path, suffix: str) -> list[Path]:
    """Write each under its title, such as `confusion-matrix.pdf`, and return the files."""
    files = []
    for plot in plots:
        name = re.sub(r"\W+", "-", plot.title.lower())
        file = folder / f"{name}.{suffix}"
        try:
            with quietly():
                write_figure(plot.draw(plot.data), file)
        except EegdlError:
            raise
        except Exception as error:
            warn(plot.failure(error))
        else:
            files.append(file)
    return files
