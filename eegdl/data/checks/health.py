"""A recording's unit, amplitude, dead channels and mains noise, from a sample of it."""

import numpy as np

from eegdl.data.checks.amplitudes import flat_channels
from eegdl.data.checks.levels import Levels
from eegdl.data.checks.units import NAMES, is_plausible, likely_scale, volts_per_unit
from eegdl.data.preprocessing.nuisance import without_sway_and_hum
from eegdl.data.recording import Recording
from eegdl.errors import EegdlError, listing

_WHOLE_VALUES = 1_000_000
_PIECES = 6
_PIECE_SECONDS = 5
_EPOCH_VALUES = 200_000
_STRETCH_SECONDS = 4


def _pieces(recording: Recording) -> list[np.ndarray]:
    """All of a short recording, or stretches spread over a long one; gaps are filled with the channel's median."""
    total = recording.n_samples
    rows = recording.rows
    if recording.epoch:
        length = recording.epoch[1]
        starts = np.arange(0, total, length)
        n_epochs = np.clip(_EPOCH_VALUES // (length * len(rows)), _PIECES, 32)
        starts = starts[:: max(1, len(starts) // n_epochs)]
    else:
        length = total if total * len(rows) <= _WHOLE_VALUES else min(total, int(_PIECE_SECONDS * recording.sfreq) + 2)
        starts = np.unique(np.linspace(0, total - length, _PIECES).astype(int))
    pieces = [recording.stored(int(start), int(start) + length, rows) for start in starts]
    for row in (row for piece in pieces if not (np.abs(piece) < 1e30).all() for row in piece):
        if not (known := np.abs(row) < 1e30).all():
            row[~known] = np.median(row[known]) if known.any() else 0
    return pieces


def _amplitude(pieces: list[np.ndarray], sfreq: float) -> float:
    """The standard deviation without sway and hum, in the median channel and stretch of a few seconds."""
    length = min(pieces[0].shape[1], round(_STRETCH_SECONDS * sfreq))
    stretches = [piece[:, : piece.shape[1] // length * length].reshape(-1, length) for piece in pieces]
    return float(np.median(without_sway_and_hum(np.concatenate(stretches), sfreq).std(1)))


def _settle_unit(recording: Recording, levels: Levels, unit: str | None) -> float:
    """Set the recording's scale, and return the factor by which it changed."""
    given = volts_per_unit(unit) if unit else None
    if unit and given is None:
        raise EegdlError(f"Unknown unit '{unit}'. Choose from: V, mV, uV, nV.")
    stated = recording.scale
    amplitude = levels.quantile(0.5)
    could_be_eeg = is_plausible(amplitude) or is_plausible(levels.quantile(0.25))  # most electrodes may be noisy
    if not recording.is_voltage or (stated is not None and could_be_eeg):
        return 1.0
    factor = given or (likely_scale(amplitude) if amplitude else 1.0)
    recording.scale = (stated or 1.0) * factor
    if given is None and stated is None:
        recording.warnings.append(
            f"it states no unit; by their size, its values are taken as {NAMES[factor]} (see --unit)"
        )
    elif given is None and factor != 1:
        recording.warnings.append(
            f"its stated unit gives a scale that no EEG has, so it is corrected by {factor:g} (see --unit)"
        )
    return factor


def examine(recording: Recording, unit: str | None) -> None:
    """Settle the unit, measure the amplitude, and add warnings."""
    pieces = _pieces(recording)
    names = np.array(recording.channels)
    levels = Levels.of(pieces, recording.sfreq)
    whole = np.concatenate(pieces, 1)
    flat = flat_channels(np.quantile(levels.whole, 0.9, 0))
    at_limit = np.mean(np.abs(whole) >= np.abs(whole).max(1, keepdims=True) * (1 - 1e-6), 1)
    railed = (at_limit > max(0.05, 4 / whole.shape[1])) & np.any(whole != 0, 1)
    is_live = ~flat & ~railed if np.any(~flat & ~railed) else np.ones_like(flat)
    live = levels.of_channels(is_live)
    factor = _settle_unit(recording, live, unit)
    recording.amplitude = factor * _amplitude([piece[is_live] for piece in pieces], recording.sfreq)
    recording.level = factor * live.quantile(0.25)
    for kind, marked in (("flat", flat & ~railed), ("railed or stuck", railed)):
        if marked.any():
            recording.warnings.append(f"{marked.sum()} {kind} channel(s): {listing(names[marked])}")
    recording.hum = live.hum()
    if recording.hum and recording.hum.is_strong:
        recording.warnings.append(f"it has {recording.hum.describe()}")
