"""A simulated person, who imagines what the cues ask for. The model of the head is that of `eegdl.simulate`."""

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
_RISE_SECONDS = 0.4
_SPARE_PLACES = ((-3.0, 0.5), (2.0, -1.5), (0.0, -2.0), (-2.0, -1.5), (0.0, 1.5), (2.0, 1.5), (-1.0, 1.5), (3.5, -1.0))
_OWN_IMAGERY_SECONDS = 5.0
_OWN_TURN_SECONDS = 12.0


class _Imagery(NamedTuple):
    """depths: (rhythms,), by which share each is weakened."""

    onset: float
    seconds: float
    depths: np.ndarray


class _EndlessNoise:
    """Noise with a given spectrum. Its blocks fade into each other at constant power."""

    def __init__(self, rng: np.random.Generator, n_rows: int, spectrum: np.ndarray) -> None:
        self._rng = rng
        self._n_rows = n_rows
        self._spectrum = spectrum
        self._fading = self._block()[:, _BLOCK // 2 :]
        self._ready = np.zeros((n_rows, 0))

    def _block(self) -> np.ndarray:
        noise = simulate.coloured_noise(self._rng, (self._n_rows, _BLOCK), self._spectrum)
        return np.asarray(noise * np.sin(np.pi * (np.arange(_BLOCK) + 0.5) / _BLOCK))

    def take(self, n_samples: int) -> np.ndarray:
        while self._ready.shape[1] < n_samples:
            rising, fading = np.split(self._block(), 2, axis=1)
            self._ready = np.concatenate([self._ready, self._fading + rising], axis=1)
            self._fading = fading
        taken, self._ready = np.split(self._ready, [n_samples], axis=1)
        return taken


def _areas_of(classes: Sequence[str]) -> dict[str, np.ndarray]:
    """Mark the rhythms that each class weakens. A name that is no movement gets one of its own."""
    movements = list(simulate.MOVEMENT_PLACES)
    others = sorted(name for name in classes if meaning(name) is None)
    if len(others) > len(_SPARE_PLACES):
        raise EegdlError(f"The simulated person can imagine only {len(_SPARE_PLACES)} classes that are no movement.")
    areas = {name: np.zeros(len(movements) + len(_SPARE_PLACES)) for name in classes}
    for name, weakened in areas.items():
        movement = meaning(name)
        if movement is None:
            weakened[len(movements) + others.index(name)] = 1
        elif movement == "hands":
            weakened[[movements.index("left"), movements.index("right")]] = 1
        elif movement != "rest":
            weakened[movements.index(movement)] = 1
    return areas


class DemoSource(Source):
    """takes_turns: without cues, imagine each class in turn, with rest between."""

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
        self._areas = _areas_of(classes)
        self._takes_turns = takes_turns
        self._clock = clock
        self._rng = np.random.default_rng(seed)
        self._start = clock.now()
        self._n_sent = 0
        self._n_turns = 0

        # It is the same head in every session, so that a model of one day serves on the next.
        background_places = np.random.default_rng(0).uniform(-4, 4, (simulate.N_BACKGROUND_SOURCES, 2))
        rhythm_places = np.array([*simulate.MOVEMENT_PLACES.values(), *_SPARE_PLACES])
        is_used = np.any(list(self._areas.values()), axis=0)
        is_used[: len(simulate.MOVEMENT_PLACES)] = True
        self._rhythm_gains = simulate.scalp_gains(rhythm_places) * is_used
        self._background_gains = simulate.scalp_gains(background_places)
        hertz = np.fft.rfftfreq(_BLOCK, 1 / simulate.SFREQ)
        self._rhythms = _EndlessNoise(self._rng, len(rhythm_places), simulate.rhythm_spectrum(hertz))
        self._background = _EndlessNoise(self._rng, len(background_places), simulate.background_spectrum(hertz))
        self._imagery = _Imagery(self._start, 0.0, np.zeros(len(rhythm_places)))

    def follow(self, cue: str, onset: float, seconds: float) -> None:
        depth = np.clip(self._rng.normal(_DEPTH, _DEPTH_SPREAD), 0, 0.95)
        self._imagery = _Imagery(onset, seconds, depth * self._areas[cue])

    def _take_turn(self, now: float) -> None:
        if now - self._start >= (self._n_turns + 1) * _OWN_TURN_SECONDS:
            classes = list(self._areas)
            self.follow(classes[self._n_turns % len(classes)], now, _OWN_IMAGERY_SECONDS)
            self._n_turns += 1

    def pull(self) -> Chunk | None:
        now = self._clock.now()
        n_new = int((now - self._start) * simulate.SFREQ) - self._n_sent
        if n_new < 1:
            return None
        if self._takes_turns:
            self._take_turn(now)
        stamps = self._start + (self._n_sent + np.arange(n_new)) / simulate.SFREQ
        self._n_sent += n_new

        since_cue = stamps - self._imagery.onset
        until_end = self._imagery.seconds + _RISE_SECONDS - since_cue
        effort = np.clip(np.minimum(since_cue, until_end) / _RISE_SECONDS, 0, 1)
        rhythms = self._rhythms.take(n_new) * (1 - np.outer(self._imagery.depths, effort))
        scalp = self._rhythm_gains @ rhythms + self._background_gains @ self._background.take(n_new)
        return Chunk.whole(simulate.as_measured(scalp, self._rng), stamps, self.layout, now)
