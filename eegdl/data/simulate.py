"""A simulated motor-imagery recording, for the demo and for tests."""

import numpy as np

from eegdl.data.trials import Origin, Trials

# name, then x (left to right) and y (back to front), in electrode steps
_SITES = {
    "FC3": (-2, 1), "FCz": (0, 1), "FC4": (2, 1), "C5": (-3, 0), "C3": (-2, 0), "Cz": (0, 0), "C4": (2, 0),
    "C6": (3, 0), "CP3": (-2, -1), "CP4": (2, -1), "Pz": (0, -2),
}  # fmt: skip
_SOURCES = {"left": (2, 0), "right": (-2, 0), "feet": (0, 0), "tongue": (3.5, 0.5)}
_SFREQ, _REST, _TASK = 125.0, 250, 375


def _noise(rng: np.random.Generator, shape: tuple[int, ...], spectrum: np.ndarray) -> np.ndarray:
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal((*shape, _REST + _TASK))) * spectrum, _REST + _TASK)
    return noise / noise.std()


def simulate(n_trials: int = 160, n_classes: int = 2, *, runs: int = 4, depth: float = 0.3, seed: int = 0) -> Trials:
    """Imagining a movement weakens mu and beta, by about `depth` in one source; sources mix over 1/f noise."""
    rng = np.random.default_rng(seed)
    hertz, sites = np.fft.rfftfreq(_REST + _TASK, 1 / _SFREQ), np.array(list(_SITES.values()), float)
    targets = np.concatenate([rng.permutation(part % n_classes) for part in np.array_split(np.arange(n_trials), runs)])

    def to_scalp(places: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(-np.square(sites[:, None] - places).sum(-1) / 4) @ sources)

    rhythm = np.exp(-np.square((hertz - 10.5) / 1.5)) + 0.4 * np.exp(-np.square((hertz - 21) / 3))
    sources = _noise(rng, (n_trials, len(_SOURCES)), rhythm) * rng.lognormal(0, 0.15, (n_trials, len(_SOURCES), 1))
    onset = np.clip((np.arange(_REST + _TASK) - _REST) / _SFREQ / 0.4, 0, 1)
    sources[np.arange(n_trials), targets] *= 1 - np.clip(rng.normal(depth, 0.1, (n_trials, 1)), 0, 0.95) * onset
    background = _noise(rng, (n_trials, 24), 1 / np.sqrt(np.maximum(hertz, 1)))
    scalp = to_scalp(np.array(list(_SOURCES.values())), sources) + to_scalp(rng.uniform(-4, 4, (24, 2)), background)
    volts = (6e-6 * (scalp + 0.2 * rng.standard_normal(scalp.shape))).astype(np.float32)
    classes = tuple(_SOURCES)[:n_classes]
    run = np.concatenate([np.full(len(part), str(i + 1)) for i, part in enumerate(np.array_split(targets, runs))])
    origin = Origin.of(n_trials, file=f"simulated-{seed}", run=run, onset=2.0 + 6 * np.arange(n_trials))
    notes = ("This is a simulated recording.",)
    labels, rest = np.array(classes)[targets], volts[..., :_REST]
    return Trials(volts[..., _REST:], labels, _SFREQ, tuple(_SITES), origin, classes, baseline=rest, notes=notes)
