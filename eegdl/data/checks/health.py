"""A recording's unit, amplitude, dead channels and mains noise, from a sample of it."""

import numpy as np

from eegdl.data.checks.amplitudes import flat_channels
from eegdl.data.checks.units import NAMES, is_plausible, likely_scale, volts_per_unit
from eegdl.data.recording import Recording
from eegdl.errors import EegdlError, listing

_WHOLE_VALUES, _PIECES, _PIECE_SECONDS = 1_000_000, 6, 5
_EPOCH_VALUES = 200_000


def _pieces(recording: Recording) -> list[np.ndarray]:
    """All of a short recording, or stretches spread over a long one; gaps are filled with the channel's median."""
    total, rows = recording.n_samples, recording.rows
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


def _high_passed(piece: np.ndarray, sfreq: float) -> np.ndarray:
    """A zero-phase 1 Hz high-pass, on the mirrored signal so that its ends do not ring."""
    piece = piece - piece[:, :1]
    length = 1 << int(np.ceil(np.log2(piece.shape[1] + 4 * min(sfreq, piece.shape[1]))))
    before = (length - piece.shape[1]) // 2
    padded = np.pad(piece, [(0, 0), (before, length - piece.shape[1] - before)], mode="symmetric")
    padded = padded - np.linspace(padded[:, 0], padded[:, -1], length, axis=1)
    power = np.fft.rfftfreq(length, 1 / sfreq) ** 8
    return np.fft.irfft(np.fft.rfft(padded) * (power / (1 + power)), length)[:, before : before + piece.shape[1]]


def _mains(piece: np.ndarray, sfreq: float) -> float | None:
    """The mains frequency, if its line holds more power than the 8-30 Hz band in the median channel."""
    power = np.abs(np.fft.rfft(piece * np.hanning(piece.shape[1]))) ** 2
    hertz = np.fft.rfftfreq(piece.shape[1], 1 / sfreq)
    band = power[:, (hertz >= 8) & (hertz <= 30)].sum(1)
    ratios = {mains: np.median(power[:, abs(hertz - mains) <= 1].sum(1) / (band + 1e-300)) for mains in (50.0, 60.0)}
    mains = max(ratios, key=lambda key: ratios[key])
    return mains if ratios[mains] > 1 else None


def _settle_unit(recording: Recording, amplitude: float, unit: str | None) -> float:
    """Set the recording's scale, and return the factor by which it changed."""
    given = volts_per_unit(unit) if unit else None
    if unit and given is None:
        raise EegdlError(f"Unknown unit '{unit}'. Choose from: V, mV, uV, nV.")
    stated = recording.scale
    if not recording.is_voltage or (stated is not None and is_plausible(amplitude)):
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
    pieces, names = _pieces(recording), np.array(recording.channels)
    filtered = [_high_passed(piece, recording.sfreq) for piece in pieces]
    levels = np.sqrt(np.mean([piece.var(1) for piece in filtered], 0))
    whole = np.concatenate(pieces, 1)
    flat = flat_channels(levels)
    at_limit = np.mean(np.abs(whole) >= np.abs(whole).max(1, keepdims=True) * (1 - 1e-6), 1)
    railed = (at_limit > max(0.05, 4 / whole.shape[1])) & np.any(whole != 0, 1)
    live = levels[~flat & ~railed] if np.any(~flat & ~railed) else levels
    recording.amplitude = float(np.median(live)) * _settle_unit(recording, float(np.median(live)), unit)
    for kind, marked in (("flat", flat & ~railed), ("railed or stuck", railed)):
        if marked.any():
            recording.warnings.append(f"{marked.sum()} {kind} channel(s): {listing(names[marked])}")
    if not flat.all():
        recording.mains = _mains(filtered[len(filtered) // 2][~flat], recording.sfreq)
