"""What a model file and its exports have in common: predicting the trials of a session in their order."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, warn
from eegdl.online.alignment import Array, OnlineAlignment, library_of, mean_covariance, on_host, whitener
from eegdl.online.answers import Answers
from eegdl.online.info import ModelInfo
from eegdl.online.monitor import check_session, conformed
from eegdl.progress import counter

CHUNK = 32  # trials at once


class Predictor(ABC):
    """Prediction is in two steps, because alignment between them depends on the trials before."""

    info: ModelInfo

    @abstractmethod
    def filter(self, eeg: np.ndarray) -> Any:
        """Take (trials, channels, samples) in volts, and return whatever the two methods below need of them."""

    @abstractmethod
    def covariances(self, filtered: Any) -> Array:
        """Unaligned, as (trials, bands, channels, channels)."""

    @abstractmethod
    def vote(self, filtered: Any, whiteners: Array) -> np.ndarray:
        """With one whitener (bands, channels, channels), or one for each trial, return (trials, classes)."""

    def session_mean(self, eeg: np.ndarray) -> np.ndarray:
        parts = [self.covariances(self.filter(eeg[i : i + CHUNK])) for i in range(0, len(eeg), CHUNK)]
        return on_host(mean_covariance(library_of(parts[0]).concatenate(parts), self.info.reference.shrinkage))

    def answer(self, trials: Trials, align: str | None = None, fill_missing: bool = False) -> Answers:
        """Each session starts afresh from the training reference, so a call never depends on the one before."""
        return _predict_trials(self, conformed(self.info, trials, fill_missing), align or self.info.align)

    def predict_proba(self, trials: Trials, align: str | None = None, fill_missing: bool = False) -> np.ndarray:
        """The probabilities of `answer`, with a warning of what has failed."""
        answers = self.answer(trials, align, fill_missing)
        for remark in answers.remarks(self.info.signal.channels):
            warn(remark)
        return answers.probabilities


class Session:
    """Decides on the windows of one session in their order, and follows its alignment on one in `every`."""

    def __init__(self, predictor: Predictor, adapts: bool, mean: np.ndarray | None = None, every: int = 1) -> None:
        self.predictor = predictor
        self.alignment = OnlineAlignment(predictor.info.reference)
        self.adapts = adapts
        self.white = self.alignment.start if mean is None else whitener(mean)
        self.every = every
        self.count = 0

    def decode(self, eeg: np.ndarray, novelty: float = 1.0, restarts: Sequence[bool] | np.ndarray = ()) -> np.ndarray:
        """Sound windows (windows, channels, samples) in the model's form, each new by that share, to probabilities.

        restarts: marks the windows at which the alignment starts afresh.
        """
        before, *later = np.split(eeg, np.flatnonzero(restarts))
        parts = self._decode(before, novelty)
        for windows in later:
            self.alignment = OnlineAlignment(self.predictor.info.reference)
            self.count = 0
            parts += self._decode(windows, novelty)
        return np.concatenate(parts)

    def _decode(self, eeg: np.ndarray, novelty: float) -> list[np.ndarray]:
        parts = []
        predictor = self.predictor
        while len(eeg):
            place = self.count % self.every
            size = min(len(eeg), CHUNK if self.every == 1 else self.every - place)
            filtered = predictor.filter(eeg[:size])
            eeg = eeg[size:]
            self.count = self.count + size
            if self.adapts and self.every == 1:
                self.white = self.alignment.update(predictor.covariances(filtered), novelty)
            elif self.adapts and not place:
                self.white = self.alignment.update(predictor.covariances(filtered)[:1], novelty * self.every)[0]
            parts.append(predictor.vote(filtered, self.white))
        return parts


def _predict_trials(predictor: Predictor, trials: Trials, align: str) -> Answers:
    if align not in ("none", "online", "session"):
        raise EegdlError(f"Unknown alignment '{align}'. Choose from: none, online, session.")
    n_classes = len(predictor.info.signal.classes)
    probabilities = np.full((len(trials), n_classes), 1 / n_classes)
    states = np.zeros(trials.shape[:2], np.int8)
    count = counter("Trials predicted")
    n_done = 0
    for index in trials.origin.sessions():
        eeg, states[index], is_sound, restarts = check_session(predictor.info, replace(trials, baseline=None)[index])
        sound = index[is_sound]
        n_done += len(index) - len(sound)
        if not len(sound):
            continue
        session = Session(predictor, align == "online", predictor.session_mean(eeg) if align == "session" else None)
        for start in range(0, len(sound), CHUNK):
            chunk = slice(start, start + CHUNK)
            probabilities[sound[chunk]] = session.decode(eeg[chunk], trials.novelty, restarts[chunk])
            n_done += len(sound[chunk])
            count(n_done, len(trials))
    return Answers(probabilities, states)
