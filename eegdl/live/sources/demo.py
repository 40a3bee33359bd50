"""Simulates a person who imagines what the cues ask for. The model of the head is that of `eegdl.simulate`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegdl.data import simulate
from eegdl.data.electrodes.anatomy import meaning
from eegdl.errors import EegdlError
from eegdl.live.clock import CLOCK, LiveClock
from eegdl.live.sources.base import Chunk, Source, Stated

NAME = "demo"
_BLOCK = 1024  # samples of noise that are made at once
_DEPTH = 0.5  # the share by which imagery weakens a rhythm
_DEPTH_SPREAD = 0.12  # from trial to trial
_GREATEST_DEPTH = 0.95
_RISE_SECONDS = 0.4  # over which the effort rises after a cue, and falls after the imagery
# Where the rhythms of classes that are no movement lie.
_SPARE_PLACES = ((-3.0, 0.5), (2.0, -1.5), (0.0, -2.0), (-2.0, -1.5), (0.0, 1.5), (2.0, 1.5), (-1.0, 1.5), (3.5, -1.0))
# Without cues, the person imagines for so long, once in each turn.
_UNCUED_IMAGERY_SECONDS = 5.0
_TURN_SECONDS = 12.0


class _Imagery(NamedTuple):
    """One imagined movement. depths: (rhythms,), the share by which each is weakened."""

    onset: float
    seconds: float
    depths: np.ndarray


class _EndlessNoise:
    """Makes noise with a given spectrum, block by block.

    Blocks overlap by half, and sample n of each is weighted by sin(pi * (n + 0.5) / _BLOCK). As sin^2 + cos^2 = 1, they
    fade into each other at constant power.
    """

    def __init__(self, rng: np.random.Generator, n_rows: int, spectrum: np.ndarray) -> None:
        self._rng = rng
        self._n_rows = n_rows
        self._spectrum = spectrum
        self._fading = self._block()[:, _BLOCK // 2 :]
        self._ready = np.zeros((n_rows, 0))

    def _block(self) -> np.ndarray:
        noise = simulate.coloured_noise(self._rng, (self._n_rows, _BLOCK), self._spectrum)
        window = np.sin(np.pi * (np.arange(_BLOCK) + 0.5) / _BLOCK)
        return np.asarray(noise * window)

    def take(self, n_samples: int) -> np.ndarray:
        """Return the next samples, (rows, samples)."""
        while self._ready.shape[1] < n_samples:
            rising, fading = np.split(self._block(), 2, axis=1)
            self._ready = np.concatenate([self._ready, self._fading + rising], axis=1)
            self._fading = fading
        taken, self._ready = np.split(self._ready, [n_samples], axis=1)
        return taken


def _weakened_rhythms(classes: Sequence[str]) -> dict[str, np.ndarray]:
    """Return for each class an array, (rhythms,), with 1 for the rhythms that it weakens.

    The movements' rhythms come first. A name that is no movement gets one of the spare ones.
    """
    movements = list(simulate.MOVEMENT_PLACES)
    non_movements = sorted(name for name in classes if meaning(name) is None)
    if len(non_movements) > len(_SPARE_PLACES):
        raise EegdlError(f"The simulated person can imagine only {len(_SPARE_PLACES)} classes that are no movement.")
    by_class = {name: np.zeros(len(movements) + len(_SPARE_PLACES)) for name in classes}
    for name, weakened in by_class.items():
        movement = meaning(name)
        if movement is None:
            weakened[len(movements) + non_movements.index(name)] = 1
        elif movement == "hands":
            weakened[[movements.index("left"), movements.index("right")]] = 1
        elif movement != "rest":
            weakened[movements.index(movement)] = 1
    return by_class


class DemoSource(Source):
    """Gives the simulated person's EEG. takes_turns: without cues, imagine each class in turn, with rest between."""

    name = NAME
    is_simulated = True

    def __init__(
        self,
        classes: Sequence[str],
        stated: Stated,
        takes_turns: bool = False,
        clock: LiveClock = CLOCK,
        seed: int | None = None,
    ) -> None:
        channels = list(simulate.SITES)
        self.layout = stated.layout(NAME, channels, simulate.SFREQ, ["V"] * len(channels))
        self._weakened = _weakened_rhythms(classes)
        self._takes_turns = takes_turns
        self._clock = clock
        self._rng = np.random.default_rng(seed)
        self._start = clock.now()
        self._n_sent = 0
        self._n_turns = 0

        # It is the same head in every session, so that a model of one day serves on the next.
        background_places = np.random.default_rng(0).uniform(-4, 4, (simulate.N_BACKGROUND_SOURCES, 2))
        rhythm_places = np.array([*simulate.MOVEMENT_PLACES.values(), *_SPARE_PLACES])
        is_used = np.any(list(self._weakened.values()), axis=0)
        is_used[: len(simulate.MOVEMENT_PLACES)] = True
        self._rhythm_gains = simulate.scalp_gains(rhythm_places) * is_used
        self._background_gains = simulate.scalp_gains(background_places)
        frequencies = np.fft.rfftfreq(_BLOCK, 1 / simulate.SFREQ)
        self._rhythms = _EndlessNoise(self._rng, len(rhythm_places), simulate.rhythm_spectrum(frequencies))
        self._background = _EndlessNoise(self._rng, len(background_places), simulate.background_spectrum(frequencies))
        self._imagery = _Imagery(self._start, 0.0, np.zeros(len(rhythm_places)))

    def follow(self, cue: str, onset: float, seconds: float) -> None:
        depth = np.clip(self._rng.normal(_DEPTH, _DEPTH_SPREAD), 0, _GREATEST_DEPTH)
        self._imagery = _Imagery(onset, seconds, depth * self._weakened[cue])

    def _take_turn(self, now: float) -> None:
        if now - self._start >= (self._n_turns + 1) * _TURN_SECONDS:
            classes = list(self._weakened)
            self.follow(classes[self._n_turns % len(classes)], now, _UNCUED_IMAGERY_SECONDS)
            self._n_turns += 1

    def _eeg_at(self, times: np.ndarray) -> np.ndarray:
        """Return the next samples, (channels, samples) in volts.

        Each rhythm is multiplied by 1 - depth * effort. The effort rises in a straight line from 0 at the cue to 1,
        and falls likewise once the imagery has ended.
        """
        since_cue = times - self._imagery.onset
        until_end = self._imagery.seconds + _RISE_SECONDS - since_cue
        effort = np.clip(np.minimum(since_cue, until_end) / _RISE_SECONDS, 0, 1)
        rhythms = self._rhythms.take(len(times)) * (1 - np.outer(self._imagery.depths, effort))
        background = self._background.take(len(times))
        scalp = self._rhythm_gains @ rhythms + self._background_gains @ background
        return simulate.as_measured(scalp, self._rng)

    def pull(self) -> Chunk | None:
        now = self._clock.now()
        n_new = int((now - self._start) * simulate.SFREQ) - self._n_sent
        if n_new < 1:
            return None
        if self._takes_turns:
            self._take_turn(now)
        stamps = self._start + (self._n_sent + np.arange(n_new)) / simulate.SFREQ
        self._n_sent += n_new
        return Chunk.whole(self._eeg_at(stamps), stamps, self.layout, now)
