"""Writes tables as CSV, Markdown or LaTeX. Users' names stay text in each."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path

from eegdl.deploy.predictions import as_text
from eegdl.errors import EegdlError, listing
from eegdl.escaping import latex_text, markdown_text
from eegdl.files import write_text
from eegdl.tables.blocks import Block, tidy_rows
from eegdl.tables.layout import NOTHING, Table, section_of

# How each kind of file begins, by which an earlier table is told from a recording or a manuscript.
_BEGINNINGS = {".csv": "data,model,subject,seed,", ".md": "<!-- eegdl table -->", ".tex": "% eegdl table"}
_MOST_COLUMNS = 18  # in LaTeX; the others go on below


def as_csv(blocks: Sequence[Block]) -> str:
    rows = tidy_rows(blocks)
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({key: as_text(value) if isinstance(value, str) else value for key, value in row.items()})
    return text.getvalue()


def _markdown_lines(table: Table) -> Iterator[str]:
    cells = [[markdown_text(cell) for cell in table.header]]
    for row in table.rows:
        cells.append([*map(markdown_text, row[: table.n_names]), *row[table.n_names :]])
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    rules = ["-" * width if k < table.n_names else "-" * (width - 1) + ":" for k, width in enumerate(widths)]
    for row in [cells[0], rules, *cells[1:]]:
        names = map(str.ljust, row[: table.n_names], widths)
        numbers = map(str.rjust, row[table.n_names :], widths[table.n_names :])
        yield f"| {' | '.join([*names, *numbers])} |"


def as_markdown(blocks: Sequence[Block]) -> str:
    paragraphs = []
    for section in map(section_of, blocks):
        paragraphs.append(f"## {markdown_text(section.title)}")
        for table in section.tables:
            paragraphs += [markdown_text(table.caption), "\n".join(_markdown_lines(table))]
    return "\n\n".join(paragraphs) + "\n"


def _latex(text: str) -> str:
    return latex_text(text).replace("±", r"$\pm$").replace(NOTHING, "--")


def _latex_lines(table: Table, title: str) -> Iterator[str]:
    """Yield a float. It is scaled down if it is wider than the text."""
    yield from (r"\begin{table*}", r"\centering", rf"\caption{{{_latex(title)}. {_latex(table.caption)}}}")
    n_numbers = len(table.header) - table.n_names
    n_parts = -(-n_numbers // _MOST_COLUMNS)
    per_part = -(-n_numbers // n_parts)
    for start in range(table.n_names, len(table.header), per_part):
        header, *rows = ([*row[: table.n_names], *row[start : start + per_part]] for row in [table.header, *table.rows])
        yield r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
        yield rf"\begin{{tabular}}{{{'l' * table.n_names}{'r' * (len(header) - table.n_names)}}}"
        yield from (r"\toprule", " & ".join(map(_latex, header)) + r" \\", r"\midrule")
        yield from (" & ".join(map(_latex, row)) + r" \\" for row in rows)
        yield from (r"\bottomrule", r"\end{tabular}}\par\medskip")
    yield from (r"\end{table*}", "")


def as_latex(blocks: Sequence[Block]) -> str:
    lines = [r"% It needs \usepackage{booktabs,graphicx} and \usepackage[T1]{fontenc}.", ""]
    for section in map(section_of, blocks):
        for table in section.tables:
            lines += _latex_lines(table, section.title)
    return "\n".join(lines)


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse an unknown kind of file, and unless `overwrite`, to replace any but an earlier table."""
    beginning = _BEGINNINGS.get(path.suffix.lower())
    if beginning is None:
        raise EegdlError(f"A table's file must end in {listing(_BEGINNINGS)}, and {path} does not.")
    if overwrite or not path.is_file() or path.stat().st_size == 0:
        return
    with path.open("rb") as handle:
        if handle.read(len(beginning)) != beginning.encode():
            raise EegdlError(f"{path} exists, and is not a table of eegdl's. Give another --out, or add --overwrite.")


def write_table(blocks: Sequence[Block], path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".csv":
        write_text(path, as_csv(blocks))
    else:
        write_text(path, f"{_BEGINNINGS[suffix]}\n\n{as_markdown(blocks) if suffix == '.md' else as_latex(blocks)}")
