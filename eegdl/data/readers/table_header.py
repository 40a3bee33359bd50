"""Finds where a table's data begin, and the names and units of the columns above them."""

from eegdl.data.checks.units import volts_per_unit
from eegdl.data.readers.text import MISSING, is_comment, is_number


def looks_numeric(cell: str) -> bool:
    """Return whether a cell is a number, even one that we refuse, like `(1.5)` and `1.5-`.

    The column of such a number is a signal with a fault, not text.
    """
    return is_number(cell.strip("()-−$%")) or is_number(cell)


def _looks_like_data(cells: list[str], width: int) -> bool:
    if abs(len(cells) - width) > 1 or is_comment(",".join(cells)):
        return False
    n_numbers = sum(map(looks_numeric, cells))
    n_words = sum(not looks_numeric(cell) and cell.lower() not in MISSING for cell in cells)
    return n_numbers > 0 and n_numbers >= n_words - 1


def _numbers_the_columns(cells: list[str]) -> bool:
    """Return whether a row counts up from 0 or 1, as the header does that pandas gives to unnamed columns."""
    numbers = [cell for cell in cells if is_number(cell)]
    from_zero = [str(number) for number in range(len(numbers) + 1)]
    return len(numbers) > 2 and numbers in (from_zero[:-1], from_zero[1:])


def _looks_like_names(cells: list[str]) -> bool:
    return len(cells) > 1 and not any(map(is_number, cells))


def first_data_row(rows: list[list[str]], width: int) -> int | None:
    """Return the index of the first row of numbers that begins six rows of which at least four are data.

    A row with numbers may still stand above the data: pandas' header 0, 1, 2 ..., or a setting above the header.
    """
    is_data = [_looks_like_data(row, width) for row in rows]
    for index, row in enumerate(rows):
        if not is_data[index] or sum(is_data[index : index + 6]) < 4:
            continue
        header_follows = any(not is_data[below] and _looks_like_names(rows[below]) for below in (index + 1, index + 2))
        if not header_follows and not _numbers_the_columns(row):
            return index
    return None


def _is_unit(cell: str) -> bool:
    unit = cell.strip("()[]").lower()
    return volts_per_unit(unit) is not None or unit in (*MISSING, "s", "ms", "g")


def names_and_units(rows_above: list[list[str]], width: int) -> tuple[list[str], list[str]]:
    """Return the columns' names and, if a row under them gives them, their units. Either list may be empty."""
    full_rows = [row for row in rows_above if sum(map(bool, row)) > width / 2 and len(row) >= width - 1]
    if not full_rows:
        return [], []
    last_filled = max(column for column, cell in enumerate(full_rows[-1]) if cell)
    width = max(width, last_filled + 1)
    full_rows = [padded(row, width) for row in full_rows]
    units = []
    if len(full_rows) > 1 and sum(map(_is_unit, full_rows[-1])) > width / 2:
        units = [unit.strip("()[]") for unit in full_rows.pop()]
    return [name.lstrip("#% ") for name in full_rows[-1]], units


def padded(cells: list[str], width: int) -> list[str]:
    """Return exactly `width` cells, by adding empty ones or cutting the last."""
    return (cells + [""] * width)[:width]
