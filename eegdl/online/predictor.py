"""Predicts the trials of a session in their order, in the same way for a model file and for its exports."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, warn
from eegdl.online.alignment import library_of, mean_covariance, on_host
from eegdl.online.answers import Answers
from eegdl.online.info import ModelInfo
from eegdl.online.monitor import at_their_own_rate, check_session, conformed
from eegdl.online.session import CHUNK, Session, Stages
from eegdl.online.steps import Plan, Steps, StepsInPython
from eegdl.progress import counter


class Predictor(ABC):
    """Any model or export."""

    info: ModelInfo
    step: float | None = None  # seconds from one window to the next, if it was built for any

    @property
    def channels(self) -> tuple[str, ...]:
        """Those that it takes unless it is told others, in order."""
        return self.info.signal.channels

    @abstractmethod
    def answer(self, trials: Trials, align: str | None = None, fill_missing: bool = False) -> Answers:
        """Answer the trials. Each session starts from the training reference, so no call depends on the one before."""

    @abstractmethod
    def steps(self, plan: Plan) -> Steps:
        """Begin a live session."""

    def predict_proba(self, trials: Trials, align: str | None = None, fill_missing: bool = False) -> np.ndarray:
        """Return the probabilities of `answer`, and warn of electrodes that have failed."""
        answers = self.answer(trials, align, fill_missing)
        for remark in answers.remarks(self.info.signal.channels):
            warn(remark)
        return answers.probabilities


class StagedPredictor(Predictor, Stages):
    """A model or a plain export, round which Python runs the checks and the alignment."""

    def session_mean(self, eeg: np.ndarray) -> np.ndarray:
        """Return the mean covariance, (bands, channels, channels), of (trials, channels, samples) in volts."""
        chunks = [self.covariances(self.filter(eeg[start : start + CHUNK])) for start in range(0, len(eeg), CHUNK)]
        covariances = library_of(chunks[0]).concatenate(chunks)
        return on_host(mean_covariance(covariances, self.info.reference.shrinkage))

    def answer(self, trials: Trials, align: str | None = None, fill_missing: bool = False) -> Answers:
        as_recorded = at_their_own_rate(self.info, trials, fill_missing)
        trials = conformed(self.info, as_recorded)
        return _predict_trials(self, trials, as_recorded, align or self.info.align)

    def steps(self, plan: Plan) -> Steps:
        return StepsInPython(self, plan)


def _predict_trials(predictor: StagedPredictor, trials: Trials, as_recorded: Trials, align: str) -> Answers:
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
