"""`Decoder`: the scikit-learn face of a model."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from eegdl.data.reading import from_epochs
from eegdl.data.seen import UNVOUCHED
from eegdl.data.trials import Trials, concatenate
from eegdl.decoder.catalog import load_config
from eegdl.decoder.fitting import fit_model, view
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import load_model, save_model
from eegdl.errors import EegdlError, warn


class Decoder(ClassifierMixin, BaseEstimator):
    """A classifier of `Trials`, MNE `Epochs`, or arrays (trials, channels, samples) in volts.

    model: a name from `eegdl models`, or the path of a YAML config.
    settings: dotted keys as for `--set`, such as {"align.mode": "none", "seed": 1}.
    sfreq, channels: the rate and channel names of arrays.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] = "default",
        *,
        settings: Mapping[str, Any] | None = None,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
    ) -> None:
        self.model, self.settings, self.sfreq, self.channels = model, settings, sfreq, channels

    def _trials(self, data: Any, like: Model | None = None) -> Trials:
        if isinstance(data, Trials):
            return data
        parts = data if isinstance(data, list) and data else [data]  # scikit-learn splits Epochs into lists
        if isinstance(parts[0], Trials):
            return concatenate(parts)
        if hasattr(parts[0], "event_id"):
            return from_epochs(*parts, channels=like.card.signal.channels if like else None)
        if like is not None:
            signal = like.card.signal
            sfreq, channels = self.sfreq or signal.sfreq, self.channels or signal.channels
            if self.channels is None and np.shape(data)[1:2] == (len(getattr(self, "input_channels_", ())),):
                channels = self.input_channels_
            return Trials.from_array(data, sfreq=sfreq, channels=channels, tmin=signal.window[0])
        if self.sfreq is None:
            raise EegdlError("An array states no sampling rate. Give it as Decoder(sfreq=...).")
        return Trials.from_array(data, sfreq=self.sfreq, channels=self.channels)

    def _adopt(self, model: Model) -> Self:
        self.model_ = model
        self.classes_ = np.array(model.card.signal.classes, dtype=model.findings.get("label_type", str))
        return self

    def fit(self, X: Any, y: Any = None, *, pool: Any = None, init: "Decoder | None" = None) -> Self:
        """`y` may be left out where `X` has labels. pool: other people's trials. init: a decoder to fine-tune."""
        is_file = Path(self.model).suffix.lower() in (".yaml", ".yml")
        config = load_config(None if is_file else str(self.model), Path(self.model) if is_file else None, self.settings)
        trials = self._trials(X)
        self.input_channels_ = trials.channels
        if y is not None:
            y = np.asarray(y)
            y = y.astype(str) if y.dtype.kind == "O" else y.astype(int) if y.dtype.kind == "b" else y
            trials = replace(trials, labels=y.astype(str), classes=tuple(np.unique(y).astype(str).tolist()))
        else:  # scikit-learn's scorers take the columns of predict_proba to be in sorted order
            trials = replace(trials, classes=tuple(sorted(trials.classes)))
        trials = view(trials, config)
        model = fit_model(config, trials, pool=None if pool is None else self._trials(pool), init=init and init.model_)
        if y is not None and y.dtype.kind in "iuf":
            model.findings["label_type"] = y.dtype.name
        return self._adopt(model)

    def predict_proba(self, X: Any, *, align: str | None = None) -> np.ndarray:
        """Return (trials, classes). Online alignment takes the trials in the order given."""
        check_is_fitted(self, "model_")
        return self.model_.predict_proba(self._trials(X, self.model_), align)

    def predict(self, X: Any, *, align: str | None = None) -> np.ndarray:
        best = self.predict_proba(X, align=align).argmax(1)
        return self.classes_[best]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The accuracy; `y` may be left out where `X` has labels."""
        check_is_fitted(self, "model_")
        trials, seen = self._trials(X, self.model_), self.model_.card.seen
        if known := int(seen.knows(trials, whole_blocks=False).sum()):
            warn(f"The model was trained on samples of {known} of these {len(trials)} trials: the score is inflated.")
        elif not seen.complete:
            warn(f"This model {UNVOUCHED}.")
        return float(super().score(trials, trials.labels if y is None else y, sample_weight))

    def save(self, path: str | os.PathLike[str]) -> None:
        check_is_fitted(self, "model_")
        save_model(self.model_, Path(path))


def load(path: str | os.PathLike[str]) -> Decoder:
    """Open a run folder, a `model.eegdl` or a checkpoint as a fitted `Decoder`."""
    model = load_model(Path(path))
    settings = model.config.model_dump(mode="json", exclude={"model"})
    return Decoder(model.config.model, settings=settings)._adopt(model)
