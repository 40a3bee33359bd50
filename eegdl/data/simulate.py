"""Simulates a motor-imagery recording, for the demo and for tests."""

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
_REST_SAMPLES = 250
_TASK_SAMPLES = 375
_RAMP_SECONDS = 0.4  # after the cue, until the rhythm has dropped fully
_STRENGTH_SPREAD = 0.15  # the standard deviation of a rhythm's log amplitude, from trial to trial
_DEPTH_SPREAD = 0.1  # the standard deviation of the drop, from trial to trial
_DEEPEST_DROP = 0.95
_HEAD_RADIUS = 4  # electrode steps, to each side of Cz
_SOURCE_VOLTS = 6e-6
_ELECTRODE_NOISE = 0.2  # of a source's amplitude
_FIRST_CUE = 2.0  # seconds
_CUE_INTERVAL = 6  # seconds


def rhythm_spectrum(hertz: np.ndarray) -> np.ndarray:
    """Return the amplitude at each frequency of a rhythm with a mu and a beta peak."""
    mu = np.exp(-np.square((hertz - 10.5) / 1.5))
    beta = 0.4 * np.exp(-np.square((hertz - 21) / 3))
    return np.asarray(mu + beta)


def background_spectrum(hertz: np.ndarray) -> np.ndarray:
    """Return the amplitude at each frequency of noise whose power is 1/f, and level under 1 Hz."""
    return np.asarray(1 / np.sqrt(np.maximum(hertz, 1)))


def coloured_noise(rng: np.random.Generator, shape: tuple[int, ...], spectrum: np.ndarray) -> np.ndarray:
    """Return Gaussian noise (..., samples) with this amplitude spectrum, and a variance of 1."""
    white_spectrum = np.fft.rfft(rng.standard_normal(shape))
    noise = np.fft.irfft(white_spectrum * spectrum, shape[-1])
    return noise / noise.std()


def scalp_gains(places: np.ndarray) -> np.ndarray:
    """Return the gains (electrodes, sources) of sources at `places` (sources, 2).

    A gain is exp(-d^2 / 4), with d as the distance from the source to the electrode, in electrode steps.
    """
    sites = np.array(list(SITES.values()), float)
    squared_distances = np.square(sites[:, None] - places).sum(-1)
    return np.asarray(np.exp(-squared_distances / 4))


def as_measured(scalp: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the mixed sources in volts, with each electrode's own noise."""
    noisy = scalp + _ELECTRODE_NOISE * rng.standard_normal(scalp.shape)
    return (_SOURCE_VOLTS * noisy).astype(np.float32)


def _scalp_signal(targets: np.ndarray, depth: float, rng: np.random.Generator) -> np.ndarray:
    """Return (trials, electrodes, samples) of rest and task, in which each trial's target has its rhythm weakened."""
    n_trials = len(targets)
    n_rhythms = len(MOVEMENT_PLACES)
    n_samples = _REST_SAMPLES + _TASK_SAMPLES
    hertz = np.fft.rfftfreq(n_samples, 1 / SFREQ)

    rhythms = coloured_noise(rng, (n_trials, n_rhythms, n_samples), rhythm_spectrum(hertz))
    rhythms *= rng.lognormal(0, _STRENGTH_SPREAD, (n_trials, n_rhythms, 1))
    seconds_after_cue = (np.arange(n_samples) - _REST_SAMPLES) / SFREQ
    ramp = np.clip(seconds_after_cue / _RAMP_SECONDS, 0, 1)
    drops = np.clip(rng.normal(depth, _DEPTH_SPREAD, (n_trials, 1)), 0, _DEEPEST_DROP)
    rhythms[np.arange(n_trials), targets] *= 1 - drops * ramp

    background = coloured_noise(rng, (n_trials, N_BACKGROUND_SOURCES, n_samples), background_spectrum(hertz))
    background_places = rng.uniform(-_HEAD_RADIUS, _HEAD_RADIUS, (N_BACKGROUND_SOURCES, 2))
    rhythm_places = np.array(list(MOVEMENT_PLACES.values()))
    scalp = scalp_gains(rhythm_places) @ rhythms
    scalp += scalp_gains(background_places) @ background
    return scalp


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
    trials_by_run = np.array_split(np.arange(n_trials), runs)
    targets = np.concatenate([rng.permutation(numbers % n_classes) for numbers in trials_by_run])
    volts = as_measured(_scalp_signal(targets, depth, rng), rng)

    classes = tuple(MOVEMENT_PLACES)[:n_classes]
    run_names = np.concatenate([np.full(len(numbers), str(run)) for run, numbers in enumerate(trials_by_run, 1)])
    onsets = _FIRST_CUE + _CUE_INTERVAL * np.arange(n_trials)
    return Trials(
        data=volts[..., _REST_SAMPLES:],
        labels=np.array(classes)[targets],
        sfreq=SFREQ,
        channels=tuple(SITES),
        origin=Origin.of(n_trials, file=f"simulated-{seed}", run=run_names, onset=onsets),
        classes=classes,
        baseline=volts[..., :_REST_SAMPLES],
        notes=("This is a simulated recording.",),
    )
