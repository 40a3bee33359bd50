"""Removes what is in a trial beside the EEG and has a known shape: an offset, sway and mains hum.

They are projected out. That leaves no transient at a trial's ends, where a high-pass or a notch filter would ring.
"""

import functools
import math

import numpy as np

from eegdl.arrays import Array

SWAY = 0.5  # Hz; sweat and moving leads stay under it
MAINS = (50.0, 60.0)  # Hz
_HUM_DEGREE = 3  # of the polynomial by which the hum's amplitude and phase may wander
_LINE_WIDTH = 3  # over a trial's seconds: how many Hz beside a line its projection reaches
_RANK_TOLERANCE = 1e-8  # of the largest singular value


def sway_degree(seconds: float, hertz: float) -> int:
    """Return the degree of a polynomial that follows any wave under `hertz` to about 1e-4 of its amplitude.

    A wave's term of degree n is as large as the Bessel function J_n(pi * hertz * seconds), which falls steeply once n
    passes its argument x. The degree is x + 3.5 * x^(1/3) + 1, rounded up.
    """
    argument = math.pi * hertz * seconds
    return math.ceil(argument + 3.5 * argument ** (1 / 3) + 1)


def lines_outside(
    mains: tuple[float, ...], bands: list[tuple[float, float]], n_samples: int, sfreq: float
) -> tuple[float, ...]:
    """Return the mains frequencies under the Nyquist frequency that can be projected out without touching `bands`."""
    reach = _LINE_WIDTH * sfreq / n_samples
    removable = []
    for line in mains:
        touches_a_band = any(low - reach < line < high + reach for low, high in bands)
        if line < sfreq / 2 and not touches_a_band:
            removable.append(line)
    return tuple(removable)


@functools.lru_cache(16)
def nuisance_basis(
    n_samples: int, sfreq: float, sway: float | None = None, mains: tuple[float, ...] = ()
) -> np.ndarray:
    """Return orthonormal columns (samples, k) that span an offset, a drift, waves under `sway` Hz and `mains` hum.

    The slow part is spanned by the Legendre polynomials P_n(t). A line at f Hz is spanned by P_n(t) * sin(2 pi f t)
    and P_n(t) * cos(2 pi f t), for n up to 3.
    """
    degree = 1
    if sway:
        degree = min(sway_degree(n_samples / sfreq, sway), n_samples // 4)
    time = np.linspace(-1, 1, n_samples)
    columns = [np.polynomial.legendre.legvander(time, max(1, degree))]
    for hertz in mains:
        phase = 2 * np.pi * hertz / sfreq * np.arange(n_samples)[:, None]
        envelopes = np.polynomial.legendre.legvander(time, _HUM_DEGREE)
        columns += [envelopes * np.sin(phase), envelopes * np.cos(phase)]
    vectors, singular_values, _ = np.linalg.svd(np.concatenate(columns, 1), full_matrices=False)
    is_independent = singular_values > _RANK_TOLERANCE * singular_values[0]
    basis = np.ascontiguousarray(vectors[:, is_independent], np.float32)
    basis.flags.writeable = False  # the cache hands the same array to every caller
    return basis


def project_out(data: Array, basis: np.ndarray) -> Array:
    """Return x - x B B^T, for the signals x in (..., samples) and a `nuisance_basis` B.

    The first sample is subtracted first, so that an offset of tens of mV goes while float32 still holds the signal.
    """
    with np.errstate(all="ignore"):
        residual = data - data[..., :1]
        residual -= residual @ basis @ basis.T
    return residual


def without_sway_and_hum(data: Array, sfreq: float, band: tuple[float, float] = (8, 30)) -> Array:
    """Return (..., samples) without offset, sway and hum. `band`, in Hz, is left as it is."""
    n_samples = data.shape[-1]
    mains = lines_outside(MAINS, [band], n_samples, sfreq)
    return project_out(data, nuisance_basis(n_samples, sfreq, SWAY, mains))
