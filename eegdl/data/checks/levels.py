"""A signal's size, second by second, in measures that offsets, sway and hum do not enter.

Quantiles of these over seconds and channels are also blind to jolts, and to an amplifier that settles.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from eegdl.data.preprocessing.nuisance import MAINS

BAND = (8.0, 30.0)  # Hz: mu and beta
_SWAY_DEGREE = 5  # of a polynomial over one second
_LINE_REACH = 4  # Hz, of a mains line in the spectrum of one second
_BAND_SHARE = 0.1  # of the whole amplitude: EEG has more in the band, unless the band was filtered out
_STRONG_HUM = 10  # times the band's amplitude


class Hum(NamedTuple):
    """ratio: its amplitude over the band's."""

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

    band: within `BAND`. whole: of all but sway and hum. lines: (seconds, channels, mains frequencies).
    """

    band: np.ndarray
    whole: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, pieces: Iterable[np.ndarray], sfreq: float) -> "Levels":
        """pieces: each (channels, samples)."""
        parts = [_of_piece(piece, sfreq) for piece in pieces]
        return cls(*(np.concatenate(part) for part in zip(*parts, strict=True)))

    def of_channels(self, rows: np.ndarray) -> "Levels":
        return Levels(*(part[:, rows] for part in self))

    def quantile(self, share: float) -> float:
        """Of the band's level, over the seconds and channels that hold any signal; 0 if none does."""
        return _quantile(self.band, share)

    def hum(self) -> Hum | None:
        """The mains line that is typically larger than the band, if there is one."""
        volts, hertz = max((_quantile(self.lines[..., k], 0.5), hertz) for k, hertz in enumerate(MAINS))
        band = self.quantile(0.5)
        return Hum(hertz, volts / band) if volts > band > 0 else None


def _quantile(levels: np.ndarray, share: float) -> float:
    live = levels[levels > 0]
    return float(np.quantile(live, share, method="nearest")) if len(live) else 0.0


@functools.lru_cache(8)
def _taper_and_sway(length: int) -> tuple[np.ndarray, np.ndarray]:
    """The sway is orthonormal columns of tapered polynomials. Fitted without the taper, they would pick up hum."""
    taper = np.hanning(length + 2)[1:-1]
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), min(_SWAY_DEGREE, length // 4))
    return taper, np.linalg.qr(taper[:, None] * polynomials)[0]


def _of_piece(piece: np.ndarray, sfreq: float) -> Levels:
    length = min(piece.shape[1], max(8, round(sfreq)))
    count = piece.shape[1] // length
    seconds = np.asarray(piece[:, : count * length], float).reshape(len(piece), count, length).swapaxes(0, 1)
    taper, sway = _taper_and_sway(length)
    with np.errstate(all="ignore"):
        tapered = (seconds - seconds[..., :1]) * taper
        spectra = np.fft.rfft(tapered - tapered @ sway @ sway.T)
        power = (spectra.real**2 + spectra.imag**2) * (2 / length / (taper @ taper))
    power[~np.isfinite(power)] = 0
    hertz = np.fft.rfftfreq(length, 1 / sfreq)

    def near(line: float) -> np.ndarray:
        return np.asarray(np.abs(hertz - line) <= _LINE_REACH)

    is_hum = np.any([near(harmonic * line) for line in MAINS for harmonic in (1, 2, 3)], 0)
    whole = np.sqrt(power @ ~is_hum)
    band = np.sqrt(power @ ((hertz >= BAND[0]) & (hertz <= BAND[1])))
    lines = np.sqrt(power @ np.stack([np.abs(hertz - line) <= 1.5 for line in MAINS], 1))
    return Levels(np.maximum(band, _BAND_SHARE * whole), whole, lines)
