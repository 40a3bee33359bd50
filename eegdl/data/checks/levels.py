"""Measures a signal's size, second by second, in measures that offsets, sway and hum do not enter.

Quantiles of these over seconds and channels are also blind to jolts, and to an amplifier that settles.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from eegdl.data.preprocessing.nuisance import MAINS

BAND = (8.0, 30.0)  # Hz: mu and beta
_SWAY_DEGREE = 5  # of a polynomial over one second
_FEWEST_SAMPLES = 8  # that are taken for one second, however low the rate
_LINE_REACH = 4  # Hz, of a mains line in the spectrum of one second
_LINE_CORE = 1.5  # Hz to each side of a mains line, within which its size is measured
_HARMONICS = (1, 2, 3)  # of the mains, that count as hum
_BAND_SHARE = 0.1  # of the whole amplitude: EEG has more in the band, unless the band was filtered out
_STRONG_HUM = 10  # times the band's amplitude


class Hum(NamedTuple):
    """A mains line. ratio: its amplitude over that of `BAND`."""

    hertz: float
    ratio: float

    @property
    def is_strong(self) -> bool:
        return self.ratio > _STRONG_HUM

    def describe(self) -> str:
        noise = "strong mains noise" if self.is_strong else "mains noise"
        return (
            f"{noise}, a hum at {self.hertz:g} Hz; it is removed outside a model's bands, and with "
            f"--set notch={self.hertz:g} also within them"
        )


class Levels(NamedTuple):
    """Root mean squares, as (seconds, channels); 0 where a second holds NaN.

    band: within `BAND`, but at least a tenth of `whole`.
    whole: of all but sway and hum.
    lines: (seconds, channels, mains frequencies), at each of `MAINS`.
    """

    band: np.ndarray
    whole: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, pieces: Iterable[np.ndarray], sfreq: float) -> "Levels":
        """Return the levels of all whole seconds of `pieces`, each of which is (channels, samples)."""
        by_piece = [_levels_of_piece(piece, sfreq) for piece in pieces]
        return cls(
            band=np.concatenate([levels.band for levels in by_piece]),
            whole=np.concatenate([levels.whole for levels in by_piece]),
            lines=np.concatenate([levels.lines for levels in by_piece]),
        )

    def of_channels(self, rows: np.ndarray) -> "Levels":
        return Levels(self.band[:, rows], self.whole[:, rows], self.lines[:, rows])

    def quantile(self, share: float) -> float:
        """Return a quantile of `band`, over the seconds and channels that hold any signal; 0 if none does."""
        return _quantile_of_live(self.band, share)

    def hum(self) -> Hum | None:
        """Return the largest mains line, if it is typically larger than the band."""
        line_levels = [_quantile_of_live(self.lines[..., line], 0.5) for line in range(len(MAINS))]
        line_level, hertz = max(zip(line_levels, MAINS, strict=True))
        band_level = self.quantile(0.5)
        if line_level > band_level > 0:
            return Hum(hertz, line_level / band_level)
        return None


def _quantile_of_live(levels: np.ndarray, share: float) -> float:
    live = levels[levels > 0]
    if not len(live):
        return 0.0
    return float(np.quantile(live, share, method="nearest"))


@functools.lru_cache(8)
def _taper_and_sway_basis(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a Hann taper (samples,), and orthonormal columns (samples, k) that span tapered polynomials.

    Fitted without the taper, the polynomials would pick up hum.
    """
    taper = np.hanning(length + 2)[1:-1]
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), min(_SWAY_DEGREE, length // 4))
    sway_basis, _ = np.linalg.qr(taper[:, None] * polynomials)
    return taper, sway_basis


def _power_spectra(seconds: np.ndarray) -> np.ndarray:
    """Return the power (..., bins) of (..., samples), of which a sum over bins is a mean square. NaN gives 0.

    power = 2 * |FFT(y)|^2 / (n * sum(w^2)), with w as the taper, n as its length, and y as the tapered signal
    without its sway.
    """
    length = seconds.shape[-1]
    taper, sway_basis = _taper_and_sway_basis(length)
    with np.errstate(all="ignore"):
        tapered = (seconds - seconds[..., :1]) * taper
        spectra = np.fft.rfft(tapered - tapered @ sway_basis @ sway_basis.T)
        power = (spectra.real**2 + spectra.imag**2) * (2 / length / (taper @ taper))
    power[~np.isfinite(power)] = 0
    return power


def _levels_of_piece(piece: np.ndarray, sfreq: float) -> Levels:
    """Return the levels of (channels, samples). A piece that is shorter than a second counts as one."""
    n_channels, n_samples = piece.shape
    length = min(n_samples, max(_FEWEST_SAMPLES, round(sfreq)))
    n_seconds = n_samples // length
    whole_seconds = np.asarray(piece[:, : n_seconds * length], float)
    power = _power_spectra(whole_seconds.reshape(n_channels, n_seconds, length).swapaxes(0, 1))

    hertz = np.fft.rfftfreq(length, 1 / sfreq)
    is_hum = np.zeros(len(hertz), bool)
    for line in MAINS:
        for harmonic in _HARMONICS:
            is_hum |= np.abs(hertz - harmonic * line) <= _LINE_REACH
    is_in_band = (hertz >= BAND[0]) & (hertz <= BAND[1])
    is_at_line = np.stack([np.abs(hertz - line) <= _LINE_CORE for line in MAINS], 1)

    whole = np.sqrt(power @ ~is_hum)
    band = np.sqrt(power @ is_in_band)
    lines = np.sqrt(power @ is_at_line)
    return Levels(np.maximum(band, _BAND_SHARE * whole), whole, lines)
