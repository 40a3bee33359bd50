"""Prediction, the same for a model file and for its exports. Needs no torch."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from eegdl import limits
from eegdl.data.checks import trial_amplitudes
from eegdl.data.seen import Seen
from eegdl.data.trials import Trials
from eegdl.decoder.alignment import OnlineAlignment, Reference, mean_covariance, whitener
from eegdl.decoder.signal import Signal
from eegdl.errors import EegdlError, listing, warn

FORMAT_VERSION = 2
_CHUNK = 32


def model_path(path: Path) -> Path:
    """Find the model file that `path` means: itself, or the one in that run folder."""
    file = path / "model.eegdl" if path.is_dir() else path
    if not file.is_file():
        unfinished = (
            " The run did not finish: repeat its command with --resume." if (path / "checkpoints").is_dir() else ""
        )
        raise EegdlError(f"There is no model at {file}.{unfinished}")
    if file.stat().st_size > limits.MODEL_BYTES:
        raise EegdlError(f"{file} is larger than the {limits.MODEL_BYTES >> 30} GiB that a model may have.")
    return file


@dataclass(frozen=True, eq=False)
class Card:
    """All that prediction needs besides the graph. `events` is the marker mapping given in training."""

    model: str
    signal: Signal
    reference: Reference
    align: str
    events: dict[str, str] | None
    seen: Seen = field(default_factory=Seen)

    def to_json(self) -> dict[str, Any]:
        reference = {key: np.asarray(value).tolist() for key, value in asdict(self.reference).items()}
        return {"format": FORMAT_VERSION, **asdict(self), "reference": reference, "seen": self.seen.to_json()}

    @classmethod
    def from_json(cls, content: dict[str, Any], source: object) -> "Card":
        if content["format"] > FORMAT_VERSION:
            raise EegdlError(
                f"{source} has format version {content['format']}, newer than the {FORMAT_VERSION} that this eegdl "
                "reads. Upgrade eegdl."
            )
        signal: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in content["signal"].items()}
        reference: dict[str, Any] = {
            k: np.array(v) if isinstance(v, list) else v for k, v in content["reference"].items()
        }
        seen = Seen.from_json(content.get("seen"))
        return cls(
            content["model"], Signal(**signal), Reference(**reference), content["align"], content["events"], seen
        )


class Predictor(ABC):
    card: Card

    @abstractmethod
    def covariances(self, eeg: np.ndarray) -> np.ndarray:
        """(trials, channels, samples) in volts to unaligned covariances (trials, bands, channels, channels)."""

    @abstractmethod
    def probabilities(self, eeg: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
        """Trials, and a whitener (bands, channels, channels) for each, to (trials, classes)."""

    def session_mean(self, eeg: np.ndarray) -> np.ndarray:
        covariances = np.concatenate([self.covariances(eeg[i : i + _CHUNK]) for i in range(0, len(eeg), _CHUNK)])
        return mean_covariance(covariances, self.card.reference.shrinkage)

    def predict_proba(self, trials: Trials, align: str | None = None) -> np.ndarray:
        """Each session starts afresh from the training reference, so a call never depends on the one before."""
        mode, signal = align or self.card.align, self.card.signal
        if mode not in ("none", "online", "session"):
            raise EegdlError(f"Unknown alignment '{mode}'. Choose from: none, online, session.")
        trials = signal.conform(trials)
        result = np.full((len(trials), len(signal.classes)), 1 / len(signal.classes))
        dead = np.array([signal.dead(trial_amplitudes(trial)) for trial in trials.data])
        sound = dead.sum(1) == 0
        if not sound.all():
            warn(
                f"Channel {listing(np.array(signal.channels)[dead.any(0)])} is flat in "
                f"{np.sum(~sound)} of {len(trials)} "
                "trials, but carried signal in training. Those trials get equal probabilities. Check the electrode, "
                "or train without it by --channels."
            )
        for session in trials.origin.sessions():
            if len(index := session[sound[session]]):
                result[index] = self._predict_session(trials[index].data, mode, trials.novelty)
        return result

    def _predict_session(self, eeg: np.ndarray, mode: str, novelty: float) -> np.ndarray:
        online = OnlineAlignment(self.card.reference)
        fixed = whitener(self.session_mean(eeg)) if mode == "session" else online.start
        parts = []
        for start in range(0, len(eeg), _CHUNK):
            chunk = eeg[start : start + _CHUNK]
            if mode == "online":
                whiteners = np.stack([online.update(covariance, novelty) for covariance in self.covariances(chunk)])
            else:
                whiteners = np.broadcast_to(fixed, (len(chunk), *fixed.shape))
            parts.append(self.probabilities(chunk, whiteners.astype(np.float32)))
        return np.concatenate(parts)
