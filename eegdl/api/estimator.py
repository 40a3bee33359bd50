"""`Decoder`: the scikit-learn face of a model."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from eegdl import usercode
from eegdl.config.catalog import is_whole, load_config, model_names
from eegdl.config.request import Request, load_request, with_exact_steps
from eegdl.config.schema import Config
from eegdl.data.checks.seen import UNVOUCHED
from eegdl.data.dataset import Dataset
from eegdl.data.reading import from_epochs
from eegdl.data.trials import Trials, concatenate
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import load_model, save_model
from eegdl.decoder.updating import Updater
from eegdl.errors import EegdlError, warn
from eegdl.experiment.loop import Loop
from eegdl.experiment.resolve import resolve
from eegdl.training.workspace import Workspace


def _named(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _named(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_named(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return usercode.name_of(value) if callable(value) or hasattr(value, "fit") else value


def _labels(y: Any) -> np.ndarray:
    y = np.atleast_1d(y)
    return np.asarray(y.astype(str) if y.dtype.kind == "O" else y.astype(int) if y.dtype.kind == "b" else y)


class Decoder(ClassifierMixin, BaseEstimator):
    """A classifier of `Trials`, MNE `Epochs`, or arrays (trials, channels, samples) in volts.

    model: a name from `eegdl models`, a YAML config, `file.py:Net`, a torch module's class or an instance of one, or a
    scikit-learn classifier of (trials, channels, samples).
    settings: dotted keys as for `--set`, such as {"align.mode": "none", "seed": 1}.
    sfreq, channels: the rate and channel names of arrays.
    pretrained: weights for a model `braindecode:NAME`, as a Hugging Face repository or a folder.
    """

    _updater: Updater | None = None
    pretrained: str | os.PathLike[str] | None = None  # also of a decoder that an earlier release pickled

    def __init__(
        self,
        model: Any = "default",
        *,
        settings: Mapping[str, Any] | None = None,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        pretrained: str | os.PathLike[str] | None = None,
    ) -> None:
        self.model = model
        self.settings = settings
        self.sfreq = sfreq
        self.channels = channels
        self.pretrained = pretrained

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._updater = None  # the model holds all that a new one needs

    def request(self) -> Request:
        """What is asked of it. Classes, functions and instances stand in the config by name."""
        settings = {key: _named(value) for key, value in (self.settings or {}).items()}
        if self.pretrained is None:
            return self._request(settings)
        if is_whole(settings):  # as those of a loaded model are
            return self._request(settings).with_pretrained(os.fspath(self.pretrained))
        return self._request({}).with_pretrained(os.fspath(self.pretrained)).with_settings(settings)

    def _request(self, settings: dict[str, Any]) -> Request:
        model = self.model
        if isinstance(model, str | os.PathLike):
            if Path(model).suffix.lower() in (".yaml", ".yml"):
                return load_request(file=Path(model), settings=settings)
            if is_whole(settings):  # as those of a loaded model are
                return Request.stored(with_exact_steps(load_config(str(model), settings=settings), settings))
            return load_request(None if model == "default" else str(model), settings=settings)
        if hasattr(model, "fit") and hasattr(model, "predict"):
            name = getattr(model, "__name__", type(model).__name__)
            return load_request(
                "sklearn", settings={"voters.sklearn.estimator": _named(model), "model": name} | settings
            )
        if not callable(model):
            raise EegdlError(f"A {type(model).__name__} is no model. Give a name, a torch module or a classifier.")
        return load_request(_named(model), settings=settings)

    def config(self) -> Config:
        """Every setting."""
        return self.request().config

    @classmethod
    def of(cls, model: Model) -> Self:
        """A fitted decoder, whose clones train as `model` was trained."""
        name = model.config.model if model.config.model in model_names() else "default"
        settings = model.config.model_dump(mode="json", exclude={"model"} if name == model.config.model else None)
        return cls(name, settings=settings)._adopt(model)

    def _trials(self, data: Any, like: Model | None = None) -> Trials:
        if isinstance(data, Trials):
            return data
        parts = data if isinstance(data, list) and data else [data]  # scikit-learn splits Epochs into lists
        if isinstance(parts[0], str | os.PathLike):
            raise EegdlError("A Decoder takes trials, not the names of files. Read them first, with eegdl.read.")
        if isinstance(parts[0], Trials):
            return concatenate(parts)
        if hasattr(parts[0], "event_id"):
            return from_epochs(*parts, channels=like.info.signal.channels if like else None)
        if like is not None:
            signal = like.info.signal
            sfreq, channels = self.sfreq or signal.sfreq, self.channels or signal.channels
            if self.channels is None and np.shape(data)[1:2] == (len(getattr(self, "input_channels_", ())),):
                channels = self.input_channels_
            return Trials.from_array(data, sfreq=sfreq, channels=channels, tmin=signal.window[0])
        if self.sfreq is None:
            raise EegdlError("An array states no sampling rate. Give it as Decoder(sfreq=...).")
        return Trials.from_array(data, sfreq=self.sfreq, channels=self.channels)

    def _adopt(self, model: Model) -> Self:
        self.model_, self._updater = model, None
        self.classes_ = np.array(model.info.signal.classes, dtype=model.info.label_type)
        return self

    def fit(
        self, X: Any, y: Any = None, *, pool: Any = None, init: "Decoder | None" = None, callbacks: Sequence[Any] = ()
    ) -> Self:
        """`y` may be left out where `X` has labels.

        pool: other people's trials. init: a decoder to fine-tune. callbacks: Lightning's, for the networks.
        """
        request = self.request()
        trials = self._trials(X)
        self.input_channels_ = trials.channels
        if y is not None:
            y = _labels(y)
            trials = replace(trials, labels=y.astype(str), classes=tuple(np.unique(y).astype(str).tolist()))
        else:  # scikit-learn's scorers take the columns of predict_proba to be in sorted order
            trials = replace(trials, classes=tuple(sorted(trials.classes)))
        if init is not None and not hasattr(init, "model_"):
            raise EegdlError("`init` must be a fitted Decoder. eegdl.load opens a saved one.")
        dataset = Dataset(trials, pool=None if pool is None else self._trials(pool))
        experiment = resolve("fit", [request], dataset, init=None if init is None else init.model_)
        if callbacks and not experiment.first.spec.training:
            warn(f"The callbacks have no effect: {experiment.config.model} has no network to train.")
        model = Loop(workspace=Workspace(callbacks=callbacks)).run(experiment).model
        assert model is not None
        if y is not None and y.dtype.kind in "iuf":
            model.info = replace(model.info, label_type=y.dtype.name)
        return self._adopt(model)

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None) -> Self:
        """Learn from further trials of the session, be it one, without retraining the networks.

        An unfitted decoder is fitted on them. `classes` is there for scikit-learn: they are those of the first fit.
        """
        if not hasattr(self, "model_") and self.fit(X, y).model_.config.needs_labels:
            return self
        trials = self._trials(X, self.model_)
        if y is not None:
            trials = replace(trials, labels=_labels(y).astype(str))
        if self._updater is None or self._updater.model is not self.model_:
            self._updater = Updater(self.model_)
        self._updater.update(trials)
        self.model_ = self._updater.model
        return self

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
        trials, seen = self._trials(X, self.model_), self.model_.info.seen
        if known := int(seen.knows(trials, whole_blocks=False).sum()):
            warn(f"The model was trained on samples of {known} of these {len(trials)} trials: the score is inflated.")
        elif not seen.complete:
            warn(f"This model {UNVOUCHED}.")
        return float(super().score(trials, trials.labels if y is None else y, sample_weight))

    def save(self, path: str | os.PathLike[str]) -> None:
        check_is_fitted(self, "model_")
        save_model(self.model_, Path(path))


def load(path: str | os.PathLike[str], *, trust: bool = False, device: str = "cpu") -> Decoder:
    """Open a run folder, a `model.eegdl` or a checkpoint as a fitted `Decoder`, which predicts on `device`.

    trust: import the code that the file names, which runs that code.
    """
    return Decoder.of(load_model(Path(path), trust, device))
