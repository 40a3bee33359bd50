"""Recognises BrainFlow's arrays and tables. They name no column, and end in a Unix time and a marker."""

from typing import NamedTuple

import numpy as np

_UNKNOWN_BOARD = "it looks like BrainFlow's, from a board that eegdl does not know: choose its EEG with --channels"
_STEP_FACTOR = 30  # by which the typical steps of two electrodes may differ
_RATE_FACTOR = 1.25  # by which a measured rate may differ from a board's usual one
_DISTINCTIVE_WIDTHS = (15, 19, 24, 32)  # OpenBCI's and the Unicorn's; any other table must begin with a packet counter


class Board(NamedTuple):
    """One or several boards that share a layout of columns."""

    name: str
    n_columns: int
    eeg: range  # the columns
    rates: tuple[float, ...] = ()  # the usual ones, in Hz
    scale: float | None = 1e-6  # volts per unit, if that is known

    def usual_rate(self, stamps: np.ndarray) -> float | None:
        """Return the usual rate that these Unix times bear out, if any. Without usable times, it is the first."""
        steps = np.diff(stamps)
        steps = steps[np.abs(steps) < 1]
        if not self.rates:
            return None
        if not len(steps) or steps.mean() <= 0:
            return self.rates[0]
        distances = np.abs(np.log(np.array(self.rates) * steps.mean()))  # |log(usual rate / measured rate)|
        if distances.min() < np.log(_RATE_FACTOR):
            return self.rates[distances.argmin()]
        return None


def _after_counter(n_electrodes: int) -> range:
    return range(1, n_electrodes + 1)


# From BrainFlow 5.24's board descriptions. Column 0 is a packet counter, except on the Unicorn.
_ANT_NEURO_ELECTRODES = {14: 8, 22: 16, 34: 24, 38: 32, 62: 32, 70: 64, 94: 64}  # by the number of columns
_BOARDS = (
    Board("Cyton", 24, _after_counter(8), (250, 1000)),
    Board("Cyton with Daisy", 32, _after_counter(16), (125, 250, 1000)),
    Board("Ganglion", 15, _after_counter(4), (200,)),
    Board("Ganglion with WiFi", 25, _after_counter(4), (1600,)),
    Board("NTL", 25, _after_counter(8), (250,)),
    Board("Galea", 29, range(9, 25), (250,)),
    Board("Unicorn", 19, range(8), (250,)),
    Board("Muse 2016 or Enophone", 7, _after_counter(4), (256, 250)),
    Board("Muse, BrainBit or Explore", 8, _after_counter(4), (256, 250)),
    Board("Muse Athena", 11, _after_counter(4), (256,)),
    Board("PiEEG, OB5000 or Synchroni", 11, _after_counter(8), (250,)),
    Board("BrainBit", 12, _after_counter(4), (250,)),
    Board("Crown, Notion or Explore", 12, _after_counter(8), (256, 250)),
    Board("Knight or BioListener", 13, _after_counter(8), (125, 500)),
    Board("Knight with motion sensors", 22, _after_counter(8), (125,)),
    Board("OB3000", 27, _after_counter(23), (500,)),
    Board("FreeEEG32 or IronBCI", 35, _after_counter(32), (512,)),
    Board("Explore+", 36, _after_counter(32), (250,)),
    Board("FreeEEG128", 131, _after_counter(128), (256,)),
    *(
        Board("ANT Neuro", n_columns - fewer, _after_counter(n_electrodes), scale=None)
        for n_columns, n_electrodes in _ANT_NEURO_ELECTRODES.items()
        for fewer in (0, 2)  # earlier it had two columns fewer
    ),
)


def _ends_like_brainflow(values: np.ndarray) -> bool:
    """Return whether the last column but one of (samples, columns) holds Unix times."""
    if values.shape[1] <= 3 or len(values) == 0:
        return False
    stamps = values[:, -2]
    return bool(np.all((stamps > 1e9) & (stamps < 1e10)))


def _counts_packets(column: np.ndarray) -> bool:
    """Return whether a column holds whole numbers that mostly stay or rise by a few."""
    if not np.all(column == column.round()):
        return False
    steps = np.diff(column)
    return bool(np.sum((steps >= 0) & (steps <= 8)) >= 0.7 * len(steps))


def _are_electrodes_too(values: np.ndarray, electrodes: range, further: list[int]) -> bool:
    """Return whether most of the `further` columns that keep changing do so by about as much as the `electrodes`.

    Motion sensors, status bytes and impedances hold their value for several samples, or move in other steps.
    """
    steps = np.abs(np.diff(np.nan_to_num(values), axis=0))
    typical_steps = np.quantile(steps, 0.25, axis=0)
    electrode_steps = typical_steps[electrodes]
    electrode_steps = electrode_steps[electrode_steps > 0]
    changing = [column for column in further if typical_steps[column] > 0]
    is_whole = np.all(values == values.round(), axis=0)
    if not is_whole[electrodes].all():
        changing = [column for column in changing if not is_whole[column]]
    if not len(electrode_steps) or not changing:
        return False
    ratios = typical_steps[changing] / np.median(electrode_steps)
    is_like_eeg = (ratios > 1 / _STEP_FACTOR) & (ratios < _STEP_FACTOR)
    return bool(np.mean(is_like_eeg) > 0.5)


def brainflow_board(values: np.ndarray, warnings: list[str]) -> Board | None:
    """Return the board that wrote these first rows (samples, columns). Among boards of one width, the values decide."""
    if not _ends_like_brainflow(values):
        return None
    n_columns = values.shape[1]
    boards = [board for board in _BOARDS if board.n_columns == n_columns]
    if not boards or not (n_columns in _DISTINCTIVE_WIDTHS or _counts_packets(values[:, 0])):
        warnings.append(_UNKNOWN_BOARD)
        return None
    boards.sort(key=lambda board: len(board.eeg))
    chosen = boards[0]
    for board in boards[1:]:
        further = [column for column in board.eeg if column not in chosen.eeg]
        if further and len(values) > 1 and _are_electrodes_too(values, chosen.eeg, further):
            chosen = board
            warnings.append(
                f"several BrainFlow boards have {board.n_columns} columns; as {len(board.eeg)} of them look like EEG, "
                f"it is read as {board.name}'s"
            )
    return chosen
