"""A simulated motor-imagery recording, for the demo and for tests."""

import numpy as np

from eegdl.data.trials import Origin, Trials

# name, then x (left to right) and y (back to front), in electrode steps
SITES = {
    "FC3": (-2, 1), "FCz": (0, 1), "FC4": (2, 1), "C5": (-3, 0), "C3": (-2, 0), "Cz": (0, 0), "C4": (2, 0),
    "C6": (3, 0), "CP3": (-2, -1), "CP4": (2, -1), "Pz": (0, -2),
}  # fmt: skip
MOVEMENT_PLACES = {"left": (2.0, 0.0), "right": (-2.0, 0.0), "feet": (0.0, 0.0), "tongue": (3.5, 0.5)}
N_BACKGROUND_SOURCES = 24
SFREQ = 125.0
_REST = 250  # samples
_TASK = 375


def rhythm_spectrum(hertz: np.ndarray) -> np.ndarray:
    """The amplitudes of a mu and a beta peak."""
    return np.asarray(np.exp(-np.square((hertz - 10.5) / 1.5)) + 0.4 * np.exp(-np.square((hertz - 21) / 3)))


def background_spectrum(hertz: np.ndarray) -> np.ndarray:
    """The amplitudes of 1/f noise."""
    return np.asarray(1 / np.sqrt(np.maximum(hertz, 1)))


def coloured_noise(rng: np.random.Generator, shape: tuple[int, ...], spectrum: np.ndarray) -> np.ndarray:
    """(..., samples) with a variance of 1."""
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) * spectrum, shape[-1])
    return noise / noise.std()


def scalp_gains(places: np.ndarray) -> np.ndarray:
    """(electrodes, sources), for sources at `places` (sources, 2)."""
    sites = np.array(list(SITES.values()), float)
    return np.asarray(np.exp(-np.square(sites[:, None] - places).sum(-1) / 4))


def as_measured(scalp: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """In volts, with each electrode's own noise."""
    return (6e-6 * (scalp + 0.2 * rng.standard_normal(scalp.shape))).astype(np.float32)


def simulate(n_trials: int = 160, n_classes: int = 2, *, runs: int = 4, depth: float = 0.3, seed: int = 0) -> Trials:
    """Simulate motor-imagery trials, on 11 channels at 125 Hz.

    Imagining a movement weakens the mu and beta rhythm of one source. The sources mix at the scalp, over 1/f noise.

    Parameters
    ----------
    n_trials : int
        Of all classes together.
    n_classes : int
        The first so many of left, right, feet and tongue.
    runs : int
        The trials are divided into so many balanced runs.
    depth : float
        The share by which imagery lowers that source's amplitude, from 0 to 1. The deeper, the easier.
    seed : int
        It decides the head and the noise, so another seed is another person.

    Returns
    -------
    Trials
        In volts, from 0 to 3 s after the cue, with the 2 s before it as `baseline`.

    Examples
    --------
    >>> import eegdl
    >>> eegdl.simulate(30, n_classes=3, runs=2)
    <Trials: 30 trials (left 10, right 10, feet 10), 11 channels, 125 Hz, 0 to 3 s>
    """
    rng = np.random.default_rng(seed)
    n_samples = _REST + _TASK
    hertz = np.fft.rfftfreq(n_samples, 1 / SFREQ)
    targets = np.concatenate([rng.permutation(part % n_classes) for part in np.array_split(np.arange(n_trials), runs)])

    sources = coloured_noise(rng, (n_trials, len(MOVEMENT_PLACES), n_samples), rhythm_spectrum(hertz))
    sources *= rng.lognormal(0, 0.15, (n_trials, len(MOVEMENT_PLACES), 1))
    onset = np.clip((np.arange(n_samples) - _REST) / SFREQ / 0.4, 0, 1)
    sources[np.arange(n_trials), targets] *= 1 - np.clip(rng.normal(depth, 0.1, (n_trials, 1)), 0, 0.95) * onset
    background = coloured_noise(rng, (n_trials, N_BACKGROUND_SOURCES, n_samples), background_spectrum(hertz))
    scalp = scalp_gains(np.array(list(MOVEMENT_PLACES.values()))) @ sources
    scalp += scalp_gains(rng.uniform(-4, 4, (N_BACKGROUND_SOURCES, 2))) @ background
    volts = as_measured(scalp, rng)
    classes = tuple(MOVEMENT_PLACES)[:n_classes]
    run = np.concatenate([np.full(len(part), str(i + 1)) for i, part in enumerate(np.array_split(targets, runs))])
    origin = Origin.of(n_trials, file=f"simulated-{seed}", run=run, onset=2.0 + 6 * np.arange(n_trials))
    notes = ("This is a simulated recording.",)
    labels = np.array(classes)[targets]
    rest = volts[..., :_REST]
    return Trials(volts[..., _REST:], labels, SFREQ, tuple(SITES), origin, classes, baseline=rest, notes=notes)
