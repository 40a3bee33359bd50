"""Decodes one session's sound windows in their order, and keeps its alignment."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from eegdl.arrays import Array, Remembering
from eegdl.online.alignment import OnlineAlignment, on_host, whitener
from eegdl.online.info import ModelInfo

CHUNK = 32  # trials at once


class Stages(Protocol):
    """A model or a plain export. It filters and then votes, as the alignment between depends on earlier trials."""

    info: ModelInfo

    def filter(self, eeg: np.ndarray) -> Any:
        """Take (trials, channels, samples) in volts, and return whatever the two methods below need of them."""

    def covariances(self, filtered: Any) -> Array:
        """Return the unaligned covariances, as (trials, bands, channels, channels)."""

    def vote(self, filtered: Any, whiteners: Array) -> np.ndarray:
        """Return probabilities (trials, classes), given one whitener (bands, channels, channels) or one a trial."""


class Session(Remembering):
    """Decodes the windows of one session in their order, and keeps its alignment.

    adapts: the alignment follows the session.
    mean: (bands, channels, channels), a covariance to whiten by in place of the training reference.
    update_every: the alignment takes in one of so many windows, and its whitener serves until the next.
    """

    def __init__(self, stages: Stages, adapts: bool, mean: np.ndarray | None = None, update_every: int = 1) -> None:
        self.stages = stages
        self.adapts = adapts
        self.update_every = update_every
        self.alignment = OnlineAlignment(stages.info.reference)
        self.n_since_update: Array = 0
        self.whiteners = self.alignment.start if mean is None else whitener(mean)
        self.REMEMBERS = ("alignment", "n_since_update", "whiteners") if update_every > 1 else ("alignment",)
        self._at_start = super().memory()

    def memory(self) -> dict[str, Array]:
        return {name: on_host(value) for name, value in super().memory().items()}

    def decode(self, eeg: np.ndarray, novelty: float = 1.0, restarts: Sequence[bool] | np.ndarray = ()) -> np.ndarray:
        """Return the probabilities, (windows, classes), of the next windows.

        eeg: (windows, channels, samples), sound and in the model's form.
        novelty: the share of each window's samples that are new.
        restarts: marks the windows at which the alignment starts again.
        """
        first_stretch, *later_stretches = np.split(eeg, np.flatnonzero(restarts))
        probabilities = self._decode_stretch(first_stretch, novelty)
        for stretch in later_stretches:
            self.recall(self._at_start)
            probabilities += self._decode_stretch(stretch, novelty)
        return np.concatenate(probabilities)

    def _decode_stretch(self, eeg: np.ndarray, novelty: float) -> list[np.ndarray]:
        """Return the probabilities of windows without a restart among them, as one array for each batch."""
        probabilities = []
        while len(eeg):
            n_since_update = int(self.n_since_update)
            if self.update_every == 1:
                batch_size = min(len(eeg), CHUNK)
            else:
                batch_size = min(len(eeg), self.update_every - n_since_update)
            filtered = self.stages.filter(eeg[:batch_size])
            eeg = eeg[batch_size:]
            self.n_since_update = (n_since_update + batch_size) % self.update_every
            if self.adapts and n_since_update == 0:
                self._update_whiteners(filtered, novelty)
            probabilities.append(self.stages.vote(filtered, self.whiteners))
        return probabilities

    def step(self, eeg: Array, novelty: Array, restarts: Array) -> Array:
        """Do as `decode` does for one window (channels, samples), in a way that can be traced."""
        self.recall_if(restarts, self._at_start)
        filtered = self.stages.filter(eeg[None])
        if self.adapts:
            before = self.memory()
            self._update_whiteners(filtered, novelty)
            self.recall_if(self.n_since_update > 0, before)
        self.n_since_update = np.where(self.n_since_update + 1 < self.update_every, self.n_since_update + 1, 0)
        return self.stages.vote(filtered, self.whiteners)[0]

    def _update_whiteners(self, filtered: Any, novelty: Array) -> None:
        covariances = self.stages.covariances(filtered)
        if self.update_every == 1:
            self.whiteners = self.alignment.update(covariances, novelty)
        else:  # the batch's first window stands for all until the next update
            self.whiteners = self.alignment.update(covariances[:1], novelty * self.update_every)[0]
