"""Finds a recording's unit, amplitude, dead channels, rank and mains noise, from a sample of it."""

import numpy as np

from eegdl.data.checks.amplitudes import flat_channels
from eegdl.data.checks.levels import Levels
from eegdl.data.checks.rank import rank
from eegdl.data.checks.units import NAMES, is_plausible, likely_scale, volts_per_unit
from eegdl.data.preprocessing.nuisance import without_sway_and_hum
from eegdl.data.recording import Recording
from eegdl.errors import EegdlError, listing

_MOST_VALUES_READ_WHOLE = 1_000_000
_N_PIECES = 6  # of a longer recording; also the fewest epochs
_PIECE_SECONDS = 5
_VALUES_OF_EPOCHS = 200_000  # about so many are read
_MOST_EPOCHS = 32
_STRETCH_SECONDS = 4
_LARGEST_VALUE = 1e30  # a value of this magnitude or more counts as missing
_RAILED_SHARE = 0.05  # of a channel's samples, at its largest magnitude
_FEWEST_RAILED_SAMPLES = 4
_RAIL_TOLERANCE = 1e-6  # relative


def _piece_starts_and_length(recording: Recording) -> tuple[np.ndarray, int]:
    """Choose all of a short recording, or pieces spread over a long one, or some of its epochs."""
    n_samples = recording.n_samples
    n_rows = len(recording.rows)
    if recording.epoch:
        length = recording.epoch.n_samples
        starts = np.arange(0, n_samples, length)
        n_epochs = np.clip(_VALUES_OF_EPOCHS // (length * n_rows), _N_PIECES, _MOST_EPOCHS)
        return starts[:: max(1, len(starts) // n_epochs)], length
    length = n_samples
    if n_samples * n_rows > _MOST_VALUES_READ_WHOLE:
        length = min(n_samples, int(_PIECE_SECONDS * recording.sfreq) + 2)
    return np.unique(np.linspace(0, n_samples - length, _N_PIECES).astype(int)), length


def _fill_missing_values(piece: np.ndarray) -> None:
    """Replace NaN and absurd values in (channels, samples) by the channel's median, or by 0 if it has no others."""
    is_valid = np.abs(piece) < _LARGEST_VALUE
    for row in np.flatnonzero(~is_valid.all(1)):
        valid_values = piece[row, is_valid[row]]
        piece[row, ~is_valid[row]] = np.median(valid_values) if len(valid_values) else 0


def _read_pieces(recording: Recording, rows: list[int]) -> list[np.ndarray]:
    """Return a sample of the recording, as pieces (channels, samples) without missing values."""
    starts, length = _piece_starts_and_length(recording)
    pieces = [recording.stored(int(start), int(start) + length, rows) for start in starts]
    for piece in pieces:
        _fill_missing_values(piece)
    return pieces


def _amplitude(pieces: list[np.ndarray], sfreq: float) -> float:
    """Return the standard deviation without sway and hum, in the median channel and stretch of a few seconds."""
    length = min(pieces[0].shape[1], round(_STRETCH_SECONDS * sfreq))
    stretches = []
    for piece in pieces:
        n_stretches = piece.shape[1] // length
        stretches.append(piece[:, : n_stretches * length].reshape(-1, length))
    deviations = without_sway_and_hum(np.concatenate(stretches), sfreq).std(1)
    return float(np.median(deviations))


def _railed_channels(signal: np.ndarray) -> np.ndarray:
    """Mark the channels of (channels, samples) that are often at their largest magnitude, unless that is 0."""
    magnitudes = np.abs(signal)
    is_at_limit = magnitudes >= magnitudes.max(1, keepdims=True) * (1 - _RAIL_TOLERANCE)
    allowed_share = max(_RAILED_SHARE, _FEWEST_RAILED_SAMPLES / signal.shape[1])
    return (np.mean(is_at_limit, 1) > allowed_share) & np.any(signal != 0, 1)


def _settle_unit(recording: Recording, levels: Levels, unit: str | None) -> float:
    """Set the recording's scale, and return the factor by which it changed.

    The file's own unit holds if it gives a size that EEG can have. Otherwise the user's `unit` does, or else a guess.
    """
    asked_factor = None
    if unit:
        asked_factor = volts_per_unit(unit)
        if asked_factor is None:
            raise EegdlError(f"Unknown unit '{unit}'. Choose from: V, mV, uV, nV.")
    stated_scale = recording.scale
    amplitude = levels.quantile(0.5)
    could_be_eeg = is_plausible(amplitude) or is_plausible(levels.quantile(0.25))  # most electrodes may be noisy
    if not recording.is_voltage or (stated_scale is not None and could_be_eeg):
        return 1.0

    if asked_factor is not None:
        factor = asked_factor
    else:
        factor = likely_scale(amplitude) if amplitude else 1.0
        if stated_scale is None:
            recording.warnings.append(
                f"it states no unit; by their size, its values are taken as {NAMES[factor]} (see --unit)"
            )
        elif factor != 1:
            recording.warnings.append(
                f"its stated unit gives a scale that no EEG has, so it is corrected by {factor:g} (see --unit)"
            )
    recording.scale = (stated_scale or 1.0) * factor
    return factor


def rank_of(recording: Recording, rows: list[int]) -> int | None:
    """Return the number of independent signals in these rows; None if the recording is too short to tell."""
    length = max(2, round(recording.sfreq))
    pieces = _read_pieces(recording, rows)
    return rank([piece[:, start : start + length] for piece in pieces for start in range(0, piece.shape[1], length)])


def examine(recording: Recording, unit: str | None) -> None:
    """Settle the recording's unit, set its amplitude, level and hum, and add to its warnings."""
    pieces = _read_pieces(recording, recording.rows)
    levels = Levels.of(pieces, recording.sfreq)
    is_flat = flat_channels(np.quantile(levels.whole, 0.9, 0))
    is_railed = _railed_channels(np.concatenate(pieces, 1))
    is_live = ~is_flat & ~is_railed
    if not is_live.any():
        is_live = np.ones_like(is_live)

    live_levels = levels.of_channels(is_live)
    factor = _settle_unit(recording, live_levels, unit)
    recording.amplitude = factor * _amplitude([piece[is_live] for piece in pieces], recording.sfreq)
    recording.level = factor * live_levels.quantile(0.25)

    names = np.array(recording.channels)
    for fault, has_fault in (("flat", is_flat & ~is_railed), ("railed or stuck", is_railed)):
        if has_fault.any():
            recording.warnings.append(f"{has_fault.sum()} {fault} channel(s): {listing(names[has_fault])}")
    recording.hum = live_levels.hum()
    if recording.hum and recording.hum.is_strong:
        recording.warnings.append(f"it has {recording.hum.describe()}")
