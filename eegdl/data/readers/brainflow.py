"""BrainFlow's arrays and tables. They name nothing, and end in a Unix time and a marker."""

from typing import NamedTuple

import numpy as np

UNKNOWN_BOARD = "it looks like BrainFlow's, from a board that eegdl does not know: choose its EEG with --channels"
_LIKE_EEG = 30  # times, by which the steps of two electrodes may differ
_NEAR_RATE = 1.25
_TELLING_WIDTHS = (15, 19, 24, 32)  # OpenBCI's and the Unicorn's; any other table must begin with a packet counter


class Board(NamedTuple):
    """Boards with one layout. rates: their usual ones, in Hz. scale: volts per unit, if that is known."""

    name: str
    n_columns: int
    eeg: range
    rates: tuple[float, ...] = ()
    scale: float | None = 1e-6

    def usual_rate(self, stamps: np.ndarray) -> float | None:
        """The one that these Unix times bear out."""
        steps = np.diff(stamps)
        steps = steps[np.abs(steps) < 1]
        if not self.rates or not len(steps) or steps.mean() <= 0:
            return next(iter(self.rates), None)
        distances = np.abs(np.log(np.array(self.rates) * steps.mean()))
        return self.rates[distances.argmin()] if distances.min() < np.log(_NEAR_RATE) else None


def _from_1(count: int) -> range:
    return range(1, count + 1)


# From BrainFlow 5.24's board descriptions. Column 0 is a packet counter, except on the Unicorn.
_ANT_NEURO = {14: 8, 22: 16, 34: 24, 38: 32, 62: 32, 70: 64, 94: 64}  # columns to electrodes; earlier it had two fewer
_BOARDS = (
    Board("Cyton", 24, _from_1(8), (250, 1000)),
    Board("Cyton with Daisy", 32, _from_1(16), (125, 250, 1000)),
    Board("Ganglion", 15, _from_1(4), (200,)),
    Board("Ganglion with WiFi", 25, _from_1(4), (1600,)),
    Board("NTL", 25, _from_1(8), (250,)),
    Board("Galea", 29, range(9, 25), (250,)),
    Board("Unicorn", 19, range(8), (250,)),
    Board("Muse 2016 or Enophone", 7, _from_1(4), (256, 250)),
    Board("Muse, BrainBit or Explore", 8, _from_1(4), (256, 250)),
    Board("Muse Athena", 11, _from_1(4), (256,)),
    Board("PiEEG, OB5000 or Synchroni", 11, _from_1(8), (250,)),
    Board("BrainBit", 12, _from_1(4), (250,)),
    Board("Crown, Notion or Explore", 12, _from_1(8), (256, 250)),
    Board("Knight or BioListener", 13, _from_1(8), (125, 500)),
    Board("Knight with motion sensors", 22, _from_1(8), (125,)),
    Board("OB3000", 27, _from_1(23), (500,)),
    Board("FreeEEG32 or IronBCI", 35, _from_1(32), (512,)),
    Board("Explore+", 36, _from_1(32), (250,)),
    Board("FreeEEG128", 131, _from_1(128), (256,)),
    *(
        Board("ANT Neuro", n_columns - fewer, _from_1(count), scale=None)
        for n_columns, count in _ANT_NEURO.items()
        for fewer in (0, 2)
    ),
)


def ends_like_brainflow(values: np.ndarray) -> bool:
    """values: (samples, columns)."""
    return values.shape[1] > 3 and len(values) > 0 and bool(np.all((values[:, -2] > 1e9) & (values[:, -2] < 1e10)))


def _counts_packets(column: np.ndarray) -> bool:
    steps = np.diff(column)
    return bool(np.all(column == column.round()) and np.sum((steps >= 0) & (steps <= 8)) >= 0.7 * len(steps))


def _are_electrodes_too(values: np.ndarray, known: range, further: list[int]) -> bool:
    """Whether most of the `further` columns that keep changing do so by about as much as the `known` ones.

    Motion sensors, status bytes and impedances hold their value for several samples, or move in other steps.
    """
    steps = np.quantile(np.abs(np.diff(np.nan_to_num(values), axis=0)), 0.25, 0)
    is_whole = np.all(values == values.round(), 0)
    live = steps[known][steps[known] > 0]
    changing = [column for column in further if steps[column] > 0 and (is_whole[known].all() or not is_whole[column])]
    if not len(live) or not changing:
        return False
    ratios = steps[changing] / np.median(live)
    return bool(np.mean((ratios > 1 / _LIKE_EEG) & (ratios < _LIKE_EEG)) > 0.5)


def brainflow_board(values: np.ndarray, warnings: list[str]) -> Board | None:
    """Tell the board from the first rows (samples, columns). Among boards of one width, the values decide."""
    if not ends_like_brainflow(values):
        return None
    boards = [board for board in _BOARDS if board.n_columns == values.shape[1]]
    boards = [board for board in boards if board.n_columns in _TELLING_WIDTHS or _counts_packets(values[:, 0])]
    if not boards:
        warnings.append(UNKNOWN_BOARD)
        return None
    chosen, *wider = sorted(boards, key=lambda board: len(board.eeg))
    for board in wider:
        further = [column for column in board.eeg if column not in chosen.eeg]
        if further and len(values) > 1 and _are_electrodes_too(values, chosen.eeg, further):
            chosen = board
            warnings.append(
                f"several BrainFlow boards have {board.n_columns} columns; as {len(board.eeg)} of them look like EEG, "
                f"it is read as {board.name}'s"
            )
    return chosen
