"""`Decoder`: the scikit-learn face of a model."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from eegdl import usercode
from eegdl.api.inputs import (
    as_array,
    in_the_classes,
    in_the_unit_of_the_fit,
    refuse_what_is_not_cut,
    warn_of_hum,
    with_labels,
)
from eegdl.cleaning.states import WORDS
from eegdl.config.catalog import is_whole, load_config, model_names
from eegdl.config.request import Request, load_request, with_exact_steps
from eegdl.config.schema import Config
from eegdl.data.checks.seen import UNVOUCHED
from eegdl.data.opening.dataset import Dataset
from eegdl.data.options import ReadOptions
from eegdl.data.reading import GivenTrials, from_epochs
from eegdl.data.trials import Trials, concatenate
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import load_model, save_model
from eegdl.decoder.updating import Updater
from eegdl.errors import EegdlError, listing, warn
from eegdl.experiment.loop import Loop
from eegdl.experiment.resolve import resolve
from eegdl.online.answers import NO_ANSWER, predicted_classes
from eegdl.training.workspace import Workspace

if TYPE_CHECKING:
    import pandas as pd


def _named(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _named(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_named(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return usercode.name_of(value) if callable(value) or hasattr(value, "fit") else value


class Decoder(ClassifierMixin, BaseEstimator):
    """A scikit-learn classifier of EEG trials, with all its preprocessing inside.

    Parameters
    ----------
    model : str, path, torch module or classifier
        A name from `eegdl models`, a YAML config, `"file.py:Net"`, a torch module's class or an instance of one, or a
        scikit-learn classifier of (n_trials, n_channels, n_samples).
    settings : dict, optional
        Dotted keys as for `--set`, such as `{"align.mode": "none", "seed": 1}`.
    sfreq : float, optional
        The sampling rate of arrays, in Hz. `Trials` and `Epochs` state their own.
    channels : list of str, optional
        The channel names of arrays.
    pretrained : str or path, optional
        Weights for a model `"braindecode:NAME"`: a Hugging Face repository, or a folder.

    Attributes
    ----------
    classes_ : ndarray, shape (n_classes,)
        After `fit`, the classes in the order of the columns of `predict_proba`.

    Examples
    --------
    >>> import eegdl
    >>> trials = eegdl.simulate(40, depth=0.8)
    >>> decoder = eegdl.Decoder("tangent-space").fit(trials[:30])
    >>> decoder.classes_.tolist()
    ['left', 'right']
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
        """Return every setting, as the arguments and the model's defaults give them.

        Returns
        -------
        Config
            Its attributes are the keys of `--set`.

        Raises
        ------
        EegdlError
            If a setting is unknown, or has a wrong value.

        Examples
        --------
        >>> import eegdl
        >>> eegdl.Decoder(settings={"align.mode": "none"}).config().align.mode
        'none'
        """
        return self.request().config

    @classmethod
    def of(cls, model: Model) -> Self:
        """A fitted decoder, whose clones train as `model` was trained."""
        name = model.config.model if model.config.model in model_names() else "default"
        settings = model.config.model_dump(mode="json", exclude={"model"} if name == model.config.model else None)
        return cls(name, settings=settings)._adopt(model)

    def _array_for(self, data: Any, model: Model) -> Trials:
        """An array has the channels that were named, or else those of the fit or of the model."""
        signal = model.info.signal
        sfreq = self.sfreq or signal.sfreq
        choices = [getattr(self, "input_channels_", signal.channels), signal.channels]
        if self.channels is not None:
            choices = [self.channels]
        array = as_array(data, sfreq, [len(names) for names in choices])
        channels = next((names for names in choices if array.shape[1:2] == (len(names),)), choices[-1])
        trials = Trials.from_array(array, sfreq=sfreq, channels=channels, tmin=signal.window[0])
        return in_the_unit_of_the_fit(trials, getattr(self, "input_unit_", 1.0))

    def _trials(self, data: Any, like: Model | None = None, fill_missing: bool = False) -> GivenTrials:
        """like: the model that is to take them, unless they are for a fit."""
        parts = data if isinstance(data, list) and data else [data]  # scikit-learn splits Epochs into lists
        refuse_what_is_not_cut(parts[0])
        if isinstance(parts[0], Trials):
            return GivenTrials(concatenate(parts))
        if hasattr(parts[0], "event_id"):
            options = ReadOptions(fill_missing=fill_missing)
            return from_epochs(parts, like.info.reading(options) if like else options)
        if like is not None:
            trials = self._array_for(data, like)
        elif self.sfreq is None:
            raise EegdlError("An array states no sampling rate. Give it as Decoder(sfreq=...).")
        else:
            array = as_array(data, self.sfreq, [] if self.channels is None else [len(self.channels)])
            trials = Trials.from_array(array, sfreq=self.sfreq, channels=self.channels)
        warn_of_hum(trials)
        return GivenTrials(trials)

    def _adopt(self, model: Model) -> Self:
        self.model_ = model
        self._updater = None
        self.classes_ = np.array(model.info.signal.classes, dtype=model.info.label_type)
        return self

    def fit(
        self, X: Any, y: Any = None, *, pool: Any = None, init: "Decoder | None" = None, callbacks: Sequence[Any] = ()
    ) -> Self:
        """Train on labelled trials.

        Parameters
        ----------
        X : Trials, mne.Epochs or array, shape (n_trials, n_channels, n_samples)
            In volts. An array needs `sfreq`.
        y : array, shape (n_trials,), optional
            The labels. They may be left out where `X` has its own.
        pool : Trials, mne.Epochs or array, optional
            Other people's labelled trials, to learn from as well.
        init : Decoder, optional
            A fitted decoder to fine-tune.
        callbacks : list of lightning.Callback
            For the training of the networks.

        Returns
        -------
        Decoder
            This decoder.

        Raises
        ------
        EegdlError
            If the trials or labels cannot be used, or do not suit the settings.

        Examples
        --------
        >>> import eegdl
        >>> trials = eegdl.simulate(40, depth=0.8)
        >>> decoder = eegdl.Decoder("tangent-space", sfreq=125).fit(trials.data, trials.targets)
        >>> decoder.classes_.tolist()
        [0, 1]
        """
        request = self.request()
        trials, self.input_unit_ = self._trials(X)
        self.input_channels_ = trials.channels
        classes = np.array(trials.classes, str)
        if y is not None:
            trials, classes = with_labels(trials, y)
        else:  # scikit-learn's scorers take the columns of predict_proba to be in sorted order
            trials = replace(trials, classes=tuple(sorted(trials.classes)))
        if init is not None and not hasattr(init, "model_"):
            raise EegdlError("`init` must be a fitted Decoder. eegdl.load opens a saved one.")
        dataset = Dataset(trials, pool=None if pool is None else self._trials(pool).trials)
        experiment = resolve("fit", [request], dataset, init=None if init is None else init.model_)
        if callbacks and not experiment.first.spec.training:
            warn(f"The callbacks have no effect: {experiment.config.model} has no network to train.")
        model = Loop(workspace=Workspace(callbacks=callbacks)).run(experiment).model
        assert model is not None
        if classes.dtype.kind in "iuf":
            model.info = replace(model.info, label_type=classes.dtype.name)
        return self._adopt(model)

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None) -> Self:
        """Learn from further trials of the session, be it only one.

        The ridge classifiers, the prior and the alignment follow them, and the networks stay as they are. A decoder
        that is not fitted yet is fitted on them.

        Parameters
        ----------
        X : Trials, mne.Epochs or array, shape (n_trials, n_channels, n_samples)
            In volts. Channels are matched by name, and the rate is converted.
        y : array, shape (n_trials,), optional
            The labels. They may be left out where `X` has its own.
        classes : ignored
            It is there for scikit-learn. The classes are those of the first fit.

        Returns
        -------
        Decoder
            This decoder.

        Raises
        ------
        EegdlError
            If a label is none of the model's classes, or the model is self-paced.

        Examples
        --------
        >>> import eegdl
        >>> trials = eegdl.simulate(40, depth=0.8)
        >>> decoder = eegdl.Decoder("tangent-space").fit(trials[:30])
        >>> before = decoder.predict_proba(trials[30])
        >>> after = decoder.partial_fit(trials[30]).predict_proba(trials[30])
        >>> bool((before == after).all())
        False
        """
        if not hasattr(self, "model_") and self.fit(X, y).model_.config.needs_labels:
            return self
        trials = in_the_classes(self._trials(X, self.model_).trials, y, self.model_.info.signal.classes)
        if self._updater is None or self._updater.model is not self.model_:
            self._updater = Updater(self.model_)
        self._updater.update(trials)
        self.model_ = self._updater.model
        return self

    def predict_proba(self, X: Any, *, align: str | None = None, fill_missing: bool = False) -> np.ndarray:
        """Return the probability of each class.

        Parameters
        ----------
        X : Trials, mne.Epochs or array, shape (n_trials, n_channels, n_samples)
            In volts. Channels are matched by name, and the rate is converted.
        align : {"none", "online", "session"}, optional
            How the trials are aligned; by default, as the model was trained to. Online alignment takes them in the
            order given, and starts afresh in each call.
        fill_missing : bool
            Fill in the model's channels that `X` lacks, from the others.

        Returns
        -------
        ndarray, shape (n_trials, n_classes)
            In the order of `classes_`. A trial with too many failed electrodes gets equal probabilities.

        Raises
        ------
        EegdlError
            If `X` lacks a channel, is too short, or is in another unit than the training data.
        sklearn.exceptions.NotFittedError
            Before `fit`.

        Examples
        --------
        >>> import eegdl
        >>> trials = eegdl.simulate(40, depth=0.8)
        >>> decoder = eegdl.Decoder("tangent-space").fit(trials[:30])
        >>> decoder.predict_proba(trials[30:]).shape
        (10, 2)
        """
        check_is_fitted(self, "model_")
        return self.model_.predict_proba(self._trials(X, self.model_, fill_missing).trials, align, fill_missing)

    def predict(self, X: Any, *, align: str | None = None, fill_missing: bool = False) -> np.ndarray:
        """Return each trial's most probable class.

        Parameters
        ----------
        X : Trials, mne.Epochs or array, shape (n_trials, n_channels, n_samples)
            In volts. Channels are matched by name, and the rate is converted.
        align : {"none", "online", "session"}, optional
            How the trials are aligned; by default, as the model was trained to. Online alignment takes them in the
            order given, and starts afresh in each call.
        fill_missing : bool
            Fill in the model's channels that `X` lacks, from the others.

        Returns
        -------
        ndarray, shape (n_trials,)
            A trial that gets no answer is `"none"`. Among numbers it is -1, or else one less than the least class.

        Raises
        ------
        EegdlError
            If `X` lacks a channel, is too short, or is in another unit than the training data.
        sklearn.exceptions.NotFittedError
            Before `fit`.

        Examples
        --------
        >>> import eegdl
        >>> trials = eegdl.simulate(40, depth=0.8)
        >>> decoder = eegdl.Decoder("tangent-space").fit(trials[:30])
        >>> decoder.predict(trials[30:33]).tolist() == trials.labels[30:33].tolist()
        True
        """
        best = predicted_classes(self.predict_proba(X, align=align, fill_missing=fill_missing))
        if (best >= 0).all():
            return self.classes_[best]
        if self.classes_.dtype.kind == "U":
            return np.append(self.classes_, NO_ANSWER)[best]
        return np.append(self.classes_, min(0, self.classes_.min().item()) - 1)[best]

    def failed_electrodes(self, X: Any, *, fill_missing: bool = False) -> "pd.DataFrame":
        """Say which electrodes have failed in each trial.

        Parameters
        ----------
        X : Trials, mne.Epochs or array, shape (n_trials, n_channels, n_samples)
            In volts. Channels are matched by name, and the rate is converted.
        fill_missing : bool
            Fill in the model's channels that `X` lacks, from the others.

        Returns
        -------
        pandas.DataFrame, shape (n_trials, n_channels)
            What is wrong with each of the model's channels, such as `"noisy"`, or `""`.

        Raises
        ------
        EegdlError
            If `X` lacks a channel, is too short, or is in another unit than the training data.
        sklearn.exceptions.NotFittedError
            Before `fit`.

        Examples
        --------
        >>> import eegdl
        >>> trials = eegdl.simulate(40, depth=0.8)
        >>> decoder = eegdl.Decoder("tangent-space").fit(trials[:30])
        >>> later = trials[30:]
        >>> later.data[:, later.channels.index("C3")] = 0
        >>> decoder.failed_electrodes(later).loc[0, ["C3", "C4"]].tolist()
        ['flat or railed', '']
        """
        import pandas as pd

        check_is_fitted(self, "model_")
        states = self.model_.answer(self._trials(X, self.model_, fill_missing).trials, "none", fill_missing).states
        return pd.DataFrame(np.array(list(WORDS.values()))[states], columns=list(self.model_.info.signal.channels))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, *, fill_missing: bool = False) -> float:
        """Return the accuracy. A trial that gets no answer counts as wrong.

        It warns if the model was trained on any of these trials.

        Parameters
        ----------
        X : Trials, mne.Epochs or array, shape (n_trials, n_channels, n_samples)
            In volts. Channels are matched by name, and the rate is converted.
        y : array, shape (n_trials,), optional
            The labels. They may be left out where `X` has its own.
        sample_weight : array, shape (n_trials,), optional
            Each trial's weight in the mean.
        fill_missing : bool
            Fill in the model's channels that `X` lacks, from the others.

        Returns
        -------
        float
            From 0 to 1.

        Raises
        ------
        EegdlError
            If no trial has a label, or `predict` would refuse `X`.

        Examples
        --------
        >>> import eegdl
        >>> trials = eegdl.simulate(40, depth=0.8)
        >>> decoder = eegdl.Decoder("tangent-space").fit(trials[:30])
        >>> decoder.score(trials[30:])
        1.0
        """
        check_is_fitted(self, "model_")
        classes = self.model_.info.signal.classes
        seen = self.model_.info.seen
        trials = in_the_classes(self._trials(X, self.model_, fill_missing).trials, y, classes)
        has_label = trials.labels != ""
        if not has_label.any():
            raise EegdlError("These trials have no labels, and a score needs them. Give them as `y`.")
        if not has_label.all():
            warn(f"{np.sum(~has_label)} of these {len(trials)} trials have no label, and are not scored.")
        if foreign := sorted(set(trials.labels[has_label].tolist()) - set(classes)):
            warn(f"The model knows {listing(classes)}, so the trials of class {listing(foreign)} count as wrong.")
        if known := int(seen.knows(trials, whole_blocks=False).sum()):
            warn(f"The model was trained on samples of {known} of these {len(trials)} trials: the score is inflated.")
        elif not seen.complete:
            warn(f"This model {UNVOUCHED}.")
        predicted = predicted_classes(self.predict_proba(trials, fill_missing=fill_missing))
        hits = (predicted == trials.targets) & (predicted >= 0)
        weights = None if sample_weight is None else np.asarray(sample_weight)[has_label]
        return float(np.average(hits[has_label], weights=weights))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its preprocessing, as one file that holds no pickle.

        Parameters
        ----------
        path : str or path
            By custom it ends in `.eegdl`. A file that is there is replaced.

        Raises
        ------
        EegdlError
            If it cannot be written, or holds code that a file cannot name.

        Examples
        --------
        >>> import eegdl
        >>> trials = eegdl.simulate(40, depth=0.8)
        >>> decoder = eegdl.Decoder("tangent-space").fit(trials[:30])
        >>> decoder.save("model.eegdl")
        """
        check_is_fitted(self, "model_")
        save_model(self.model_, Path(path))


def load(path: str | os.PathLike[str], *, trust: bool = False, device: str = "cpu") -> Decoder:
    """Open a saved model.

    Parameters
    ----------
    path : str or path
        A run folder, a model file or a checkpoint, of this or any earlier release.
    trust : bool
        Import the code that the file names, such as a network of your own. That runs this code.
    device : str
        Where it predicts, such as `"cpu"`, `"cuda"` or `"mps"`.

    Returns
    -------
    Decoder
        Fitted. Its clones train as this model was trained.

    Raises
    ------
    EegdlError
        If there is no model, it is damaged or from a later release, or it names code that is not trusted.

    Examples
    --------
    >>> import eegdl
    >>> eegdl.Decoder("tangent-space").fit(eegdl.simulate(20)).save("model.eegdl")
    >>> eegdl.load("model.eegdl").classes_.tolist()
    ['left', 'right']
    """
    return Decoder.of(load_model(Path(path), trust, device))
