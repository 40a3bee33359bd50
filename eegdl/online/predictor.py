"""Predicts the trials of a session in their order, in the same way for a model file and for its exports."""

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
from eegdl.online.monitor import at_their_own_rate, check_session, conformed
from eegdl.progress import counter

CHUNK = 32  # trials at once


class Predictor(ABC):
    """A model or an export. It filters and then votes, as the alignment between the two depends on earlier trials."""

    info: ModelInfo

    @abstractmethod
    def filter(self, eeg: np.ndarray) -> Any:
        """Take (trials, channels, samples) in volts, and return whatever the two methods below need of them."""

    @abstractmethod
    def covariances(self, filtered: Any) -> Array:
        """Return the unaligned covariances, as (trials, bands, channels, channels)."""

    @abstractmethod
    def vote(self, filtered: Any, whiteners: Array) -> np.ndarray:
        """Return probabilities (trials, classes), given one whitener (bands, channels, channels) or one a trial."""

    def session_mean(self, eeg: np.ndarray) -> np.ndarray:
        """Return the mean covariance, (bands, channels, channels), of (trials, channels, samples) in volts."""
        chunks = [self.covariances(self.filter(eeg[start : start + CHUNK])) for start in range(0, len(eeg), CHUNK)]
        covariances = library_of(chunks[0]).concatenate(chunks)
        return on_host(mean_covariance(covariances, self.info.reference.shrinkage))

    def answer(self, trials: Trials, align: str | None = None, fill_missing: bool = False) -> Answers:
        """Answer the trials. Each session starts from the training reference, so no call depends on the one before."""
        as_recorded = at_their_own_rate(self.info, trials, fill_missing)
        trials = conformed(self.info, as_recorded)
        return _predict_trials(self, trials, as_recorded, align or self.info.align)

    def predict_proba(self, trials: Trials, align: str | None = None, fill_missing: bool = False) -> np.ndarray:
        """Return the probabilities of `answer`, and warn of electrodes that have failed."""
        answers = self.answer(trials, align, fill_missing)
        for remark in answers.remarks(self.info.signal.channels):
            warn(remark)
        return answers.probabilities


class Session:
    """Decodes the windows of one session in their order, and keeps its alignment.

    adapts: the alignment follows the session.
    mean: (bands, channels, channels), a covariance to whiten by in place of the training reference.
    update_every: the alignment takes in one of so many windows, and its whitener serves until the next.
    """

    def __init__(
        self, predictor: Predictor, adapts: bool, mean: np.ndarray | None = None, update_every: int = 1
    ) -> None:
        self.predictor = predictor
        self.adapts = adapts
        self.update_every = update_every
        self._start_alignment()
        self.whiteners = self.alignment.start
        if mean is not None:
            self.whiteners = whitener(mean)

    def _start_alignment(self) -> None:
        self.alignment = OnlineAlignment(self.predictor.info.reference)
        self.n_windows = 0

    def decode(self, eeg: np.ndarray, novelty: float = 1.0, restarts: Sequence[bool] | np.ndarray = ()) -> np.ndarray:
        """Return the probabilities, (windows, classes), of the next windows.

        eeg: (windows, channels, samples), sound and in the model's form.
        novelty: the share of each window's samples that are new.
        restarts: marks the windows at which the alignment starts again.
        """
        first_stretch, *later_stretches = np.split(eeg, np.flatnonzero(restarts))
        probabilities = self._decode_stretch(first_stretch, novelty)
        for stretch in later_stretches:
            self._start_alignment()
            probabilities += self._decode_stretch(stretch, novelty)
        return np.concatenate(probabilities)

    def _decode_stretch(self, eeg: np.ndarray, novelty: float) -> list[np.ndarray]:
        """Return the probabilities of windows without a restart among them, as one array for each batch."""
        probabilities = []
        while len(eeg):
            n_since_update = self.n_windows % self.update_every
            if self.update_every == 1:
                batch_size = min(len(eeg), CHUNK)
            else:
                batch_size = min(len(eeg), self.update_every - n_since_update)
            filtered = self.predictor.filter(eeg[:batch_size])
            eeg = eeg[batch_size:]
            self.n_windows += batch_size
            if self.adapts and n_since_update == 0:
                self._update_whiteners(filtered, novelty)
            probabilities.append(self.predictor.vote(filtered, self.whiteners))
        return probabilities

    def _update_whiteners(self, filtered: Any, novelty: float) -> None:
        covariances = self.predictor.covariances(filtered)
        if self.update_every == 1:
            self.whiteners = self.alignment.update(covariances, novelty)
        else:  # the batch's first window stands for all until the next update
            self.whiteners = self.alignment.update(covariances[:1], novelty * self.update_every)[0]


def _predict_trials(predictor: Predictor, trials: Trials, as_recorded: Trials, align: str) -> Answers:
    """Answer trials in the model's form, session by session. Those with a fault get equal probabilities."""
    if align not in ("none", "online", "session"):
        raise EegdlError(f"Unknown alignment '{align}'. Choose from: none, online, session.")
    n_classes = len(predictor.info.signal.classes)
    probabilities = np.full((len(trials), n_classes), 1 / n_classes)
    states = np.zeros(trials.shape[:2], np.int8)
    on_progress = counter("Trials predicted")
    n_done = 0
    for session_index in trials.origin.sessions():
        session_trials = replace(trials, baseline=None)[session_index]
        at_own_rate = None
        if as_recorded.sfreq != trials.sfreq:
            at_own_rate = replace(as_recorded, baseline=None)[session_index]
        checked = check_session(predictor.info, session_trials, at_own_rate)
        states[session_index] = checked.states
        sound_index = session_index[checked.is_sound]
        n_done += len(session_index) - len(sound_index)
        if not len(sound_index):
            continue

        mean = None
        if align == "session":
            mean = predictor.session_mean(checked.eeg)
        session = Session(predictor, adapts=align == "online", mean=mean)
        for start in range(0, len(sound_index), CHUNK):
            chunk = slice(start, start + CHUNK)
            chunk_index = sound_index[chunk]
            probabilities[chunk_index] = session.decode(checked.eeg[chunk], trials.novelty, checked.restarts[chunk])
            n_done += len(chunk_index)
            on_progress(n_done, len(trials))
    return Answers(probabilities, states)
