"""What is in a trial beside the EEG and has a known shape: an offset, sway and mains hum.

They are projected out. That leaves no transient at a trial's ends, where a high-pass or a notch filter would ring.
"""

import functools
import math

import numpy as np

SWAY = 0.5  # Hz; sweat and moving leads stay under it
MAINS = (50.0, 60.0)
_HUM_DEGREE = 3  # of the polynomial by which the hum's amplitude and phase may wander
_LINE_WIDTH = 3  # over a trial's seconds: how many Hz beside a line its projection reaches


def sway_degree(seconds: float, hertz: float) -> int:
    """The degree of a polynomial that follows any wave under `hertz` to about 1e-4 of its amplitude.

    A wave's term of degree n is as large as the Bessel function J_n(pi * hertz * seconds), which falls steeply once n
    passes its argument.
    """
    argument = math.pi * hertz * seconds
    return math.ceil(argument + 3.5 * argument ** (1 / 3) + 1)


def lines_outside(
    mains: tuple[float, ...], bands: list[tuple[float, float]], n_samples: int, sfreq: float
) -> tuple[float, ...]:
    """The mains frequencies that can be projected out without touching any of `bands`."""
    reach = _LINE_WIDTH * sfreq / n_samples
    in_a_band = {line for line in mains for low, high in bands if low - reach < line < high + reach}
    return tuple(line for line in mains if line < sfreq / 2 and line not in in_a_band)


@functools.lru_cache(16)
def nuisance_basis(
    n_samples: int, sfreq: float, sway: float | None = None, mains: tuple[float, ...] = ()
) -> np.ndarray:
    """Return orthonormal columns (samples, k) that span an offset, a drift, waves under `sway` Hz and `mains` hum."""
    degree = min(sway_degree(n_samples / sfreq, sway), n_samples // 4) if sway else 1
    time = np.linspace(-1, 1, n_samples)
    columns = [np.polynomial.legendre.legvander(time, max(1, degree))]
    for hertz in mains:
        phase = 2 * np.pi * hertz / sfreq * np.arange(n_samples)[:, None]
        envelopes = np.polynomial.legendre.legvander(time, _HUM_DEGREE)
        columns += [envelopes * np.sin(phase), envelopes * np.cos(phase)]
    vectors, lengths, _ = np.linalg.svd(np.concatenate(columns, 1), full_matrices=False)
    basis = np.ascontiguousarray(vectors[:, lengths > 1e-8 * lengths[0]], np.float32)
    basis.flags.writeable = False
    return basis


def project_out(data: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Of (..., samples). An offset of tens of mV goes first, while float32 still holds the signal."""
    with np.errstate(all="ignore"):
        rest = data - data[..., :1]
        rest -= rest @ basis @ basis.T
    return np.asarray(rest)


def without_sway_and_hum(data: np.ndarray, sfreq: float, band: tuple[float, float] = (8, 30)) -> np.ndarray:
    """Of (..., samples). `band` is left as it is."""
    n_samples = data.shape[-1]
    mains = lines_outside(MAINS, [band], n_samples, sfreq)
    return project_out(data, nuisance_basis(n_samples, sfreq, SWAY, mains))
