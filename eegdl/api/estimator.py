"""Provides `Decoder`, a model as a scikit-learn classifier, and `load`, which opens a saved one."""

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted
from torch import nn

from eegdl.api.explanation import Explanation, explain
from eegdl.api.inputs import (
    as_array,
    is_epochs,
    refuse_continuous_data,
    warn_of_hum,
    with_labels,
    with_model_classes,
    with_unit_correction,
)
from eegdl.api.model_argument import request_of
from eegdl.api.networks import NetworkMethods
from eegdl.cleaning.states import WORDS
from eegdl.config.catalog import model_names
from eegdl.config.request import Request
from eegdl.config.schema import Config
from eegdl.data.checks.seen import UNVOUCHED
from eegdl.data.labels.trial_labels import in_label_type
from eegdl.data.opening.dataset import Dataset
from eegdl.data.options import ReadOptions
from eegdl.data.reading import InMemoryTrials, trials_from_epochs
from eegdl.data.trials import Trials, concatenate
from eegdl.decoder.model import Model, in_float32
from eegdl.decoder.model_file import load_model, save_if_it_opens
from eegdl.decoder.updating import Updater
from eegdl.errors import EegdlError, listing, warn
from eegdl.experiment.loop import Loop
from eegdl.experiment.resolve import resolve
from eegdl.online.answers import no_answer_among, predicted_classes
from eegdl.online.info import ModelInfo
from eegdl.training.workspace import Workspace
from eegdl.voters.instances import allow_pickling, copy_of

if TYPE_CHECKING:
    import pandas as pd


def _caveats_of_score(info: ModelInfo, trials: Trials, has_label: np.ndarray) -> Iterator[str]:
    """Yield warnings of trials without a label, of an unknown class, or on which the model may have been trained."""
    classes = info.signal.classes
    if not has_label.all():
        yield f"{np.sum(~has_label)} of these {len(trials)} trials have no label, and are not scored."
    unknown_classes = sorted(set(trials.labels[has_label].tolist()) - set(classes))
    if unknown_classes:
        yield f"The model knows {listing(classes)}, so the trials of class {listing(unknown_classes)} count as wrong."
    n_seen = int(info.seen.knows(trials, whole_blocks=False).sum())
    if n_seen:
        yield f"The model was trained on samples of {n_seen} of these {len(trials)} trials: the score is inflated."
    elif not info.seen.complete:
        yield f"This model {UNVOUCHED}."


class Decoder(NetworkMethods, ClassifierMixin, BaseEstimator):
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

    def __sklearn_clone__(self) -> Self:
        """Clone as scikit-learn does, whose deep copy fails on some networks."""
        original = copy.copy(self)
        if isinstance(self.model, nn.Module):
            original.model = None
        cloned: Self = BaseEstimator.__sklearn_clone__(original)
        if isinstance(self.model, nn.Module):
            cloned.model = copy_of(self.model)
        return cloned

    def __getstate__(self) -> dict[str, Any]:
        allow_pickling(self.model, *(self.settings or {}).values())
        return dict(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._updater = None  # the model holds all that a new one needs

    def request(self) -> Request:
        """Return its config, with the keys that were given. Classes, functions and instances stand in it by name."""
        return request_of(self.model, self.settings, self.pretrained)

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
        """Return a fitted decoder, whose clones train as `model` was trained."""
        config = model.config
        if config.model in model_names():
            decoder = cls(config.model, settings=config.model_dump(mode="json", exclude={"model"}))
        else:
            decoder = cls("default", settings=config.model_dump(mode="json"))
        return decoder._set_fitted(model)

    def _set_fitted(self, model: Model) -> Self:
        self.model_ = model
        self._updater = None
        self.classes_ = in_label_type(model.info.signal.classes, model.info.label_type)
        return self

    def _array_for_fit(self, data: Any) -> Trials:
        if self.sfreq is None:
            raise EegdlError("An array states no sampling rate. Give it as Decoder(sfreq=...).")
        channel_counts = [] if self.channels is None else [len(self.channels)]
        array = as_array(data, self.sfreq, channel_counts)
        return Trials.from_array(array, sfreq=self.sfreq, channels=self.channels)

    def _array_for_model(self, data: Any, model: Model) -> Trials:
        """Wrap an array. Its channels are those that were named, or else by their number the fit's or the model's."""
        signal = model.info.signal
        sfreq = self.sfreq or signal.sfreq
        if self.channels is None:
            montages = [getattr(self, "input_channels_", signal.channels), signal.channels]
        else:
            montages = [self.channels]
        array = as_array(data, sfreq, [len(montage) for montage in montages])
        matching = [montage for montage in montages if array.ndim > 1 and array.shape[1] == len(montage)]
        channels = matching[0] if matching else montages[-1]  # with no match, `from_array` says what is wrong
        trials = Trials.from_array(array, sfreq=sfreq, channels=channels, tmin=signal.window[0])
        return with_unit_correction(trials, getattr(self, "input_unit_", 1.0))

    def _trials(self, data: Any, model: Model | None = None, fill_missing: bool = False) -> InMemoryTrials:
        """Convert `Trials`, Epochs, a list of either, or an array. model: that which takes them; None for a fit."""
        pieces = data if isinstance(data, list) and data else [data]  # scikit-learn splits Epochs into lists
        refuse_continuous_data(pieces[0])
        if isinstance(pieces[0], Trials):
            return InMemoryTrials(concatenate(pieces))
        if is_epochs(pieces[0]):
            options = ReadOptions(fill_missing=fill_missing)
            if model is not None:
                options = model.info.reading(options)
            return trials_from_epochs(pieces, options)
        trials = self._array_for_fit(data) if model is None else self._array_for_model(data, model)
        warn_of_hum(trials)
        return InMemoryTrials(trials)

    @in_float32()
    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        pool: Any = None,
        init: "Decoder | None" = None,
        callbacks: Sequence[Any] = (),
        unlabelled: Any = None,
    ) -> Self:
        """Train on labelled trials.

        Parameters
        ----------
        X : Trials, mne.Epochs or array, shape (n_trials, n_channels, n_samples)
            In volts. An array needs `sfreq`.
        y : array, shape (n_trials,), optional
            The labels. They may be left out where `X` has its own.
        pool : Trials or mne.Epochs, optional
            Other people's labelled trials, to learn from as well. `Trials.from_array` gives an array its labels.
        init : Decoder, optional
            A fitted decoder to fine-tune.
        callbacks : list of lightning.Callback
            For the training of the networks.
        unlabelled : Trials, mne.Epochs or array, optional
            For `batch.unlabelled` in your network's `training_step`. Any labels are ignored.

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
        initial_model = None
        known_classes: Sequence[str] = ()
        if init is not None:
            if not hasattr(init, "model_"):
                raise EegdlError("`init` must be a fitted Decoder. eegdl.load opens a saved one.")
            initial_model = init.model_
            known_classes = initial_model.info.signal.classes

        label_type = None
        if y is None:  # scikit-learn's scorers take the columns of predict_proba to be in sorted order
            trials = replace(trials, classes=tuple(sorted(trials.classes)))
        else:
            trials, label_type = with_labels(trials, y, known_classes)
        if isinstance(pool, np.ndarray):
            raise EegdlError("An array has no labels, and a pool needs them. Give it as eegdl.Trials.from_array(...).")
        pool_trials = None if pool is None else self._trials(pool).trials
        if isinstance(unlabelled, str | os.PathLike):
            raise EegdlError("Decoder.fit reads no file, and has no test trials. Give `unlabelled` as trials.")
        unlabelled_trials = None if unlabelled is None else self._trials(unlabelled).trials
        dataset = Dataset(trials, pool=pool_trials, unlabelled=unlabelled_trials)
        experiment = resolve("fit", [request], dataset, init=initial_model)
        if callbacks and not experiment.first.spec.training:
            warn(f"The callbacks have no effect: {experiment.config.model} has no network to train.")

        model = Loop(workspace=Workspace(callbacks=callbacks)).run(experiment).model
        assert model is not None
        if label_type:
            model.info = replace(model.info, label_type=label_type)
        return self._set_fitted(model)

    @in_float32()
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
        if not hasattr(self, "model_"):
            self.fit(X, y)
            if self.model_.config.needs_labels:  # a prior alone does not, and learns from them below
                return self
        trials = self._trials(X, self.model_).trials
        trials = with_model_classes(trials, y, self.model_.info.signal.classes)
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
            order given, and restarts in each call.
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
        trials = self._trials(X, self.model_, fill_missing).trials
        return self.model_.predict_proba(trials, align, fill_missing)

    def predict(self, X: Any, *, align: str | None = None, fill_missing: bool = False) -> np.ndarray:
        """Return each trial's most probable class.

        Parameters
        ----------
        X : Trials, mne.Epochs or array, shape (n_trials, n_channels, n_samples)
            In volts. Channels are matched by name, and the rate is converted.
        align : {"none", "online", "session"}, optional
            How the trials are aligned; by default, as the model was trained to. Online alignment takes them in the
            order given, and restarts in each call.
        fill_missing : bool
            Fill in the model's channels that `X` lacks, from the others.

        Returns
        -------
        ndarray, shape (n_trials,)
            A trial that gets no answer is `"none"`, or `"no_answer"` if a class is called so. Among numbers it is -1,
            or else one less than the least class.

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
        indices = predicted_classes(self.predict_proba(X, align=align, fill_missing=fill_missing))
        if (indices >= 0).all():
            return self.classes_[indices]
        # A trial without an answer has the index -1, which picks the label that is appended.
        if self.classes_.dtype.kind == "U":
            return np.append(self.classes_, no_answer_among(self.classes_.tolist()))[indices]
        unused_number = min(0, self.classes_.min().item()) - 1
        return np.append(self.classes_, unused_number)[indices]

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
        trials = self._trials(X, self.model_, fill_missing).trials
        states = self.model_.answer(trials, "none", fill_missing).states
        word_of_state = np.array(list(WORDS.values()))
        return pd.DataFrame(word_of_state[states], columns=list(self.model_.info.signal.channels))

    def explain(
        self, X: Any, name: str | None = None, *, align: str | None = None, fill_missing: bool = False
    ) -> Explanation:
        """Say which electrodes, frequencies and times the model uses, as it predicts these trials.

        This is sensitivity, not a source: a model also weighs electrodes that only cancel noise.

        Parameters
        ----------
        X : Trials, mne.Epochs or array, shape (n_trials, n_channels, n_samples)
            In volts. Channels are matched by name, and the rate is converted. Labels are not needed.
        name : str, optional
            One voter to explain, in place of the whole vote.
        align : {"none", "online", "session"}, optional
            As for `predict_proba`.
        fill_missing : bool
            Fill in the model's channels that `X` lacks, from the others.

        Returns
        -------
        Explanation
            Of the trials that get an answer: up to 1000 of them, and fewer if a voter has no gradient.

        Raises
        ------
        EegdlError
            If there is no such voter, no trial gets an answer, or `predict` would refuse `X`.
        sklearn.exceptions.NotFittedError
            Before `fit`.

        Examples
        --------
        >>> import eegdl
        >>> trials = eegdl.simulate(60, depth=0.8)
        >>> decoder = eegdl.Decoder("tangent-space").fit(trials[:45])
        >>> decoder.explain(trials[45:]).signed_electrodes.idxmin().to_dict()
        {'left': 'C4', 'right': 'C3'}
        """
        check_is_fitted(self, "model_")
        trials = self._trials(X, self.model_, fill_missing).trials
        return explain(self.model_, [trials], name, align, fill_missing)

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
        sklearn.exceptions.NotFittedError
            Before `fit`.

        Examples
        --------
        >>> import eegdl
        >>> trials = eegdl.simulate(40, depth=0.8)
        >>> decoder = eegdl.Decoder("tangent-space").fit(trials[:30])
        >>> decoder.score(trials[30:])
        1.0
        """
        check_is_fitted(self, "model_")
        info = self.model_.info
        trials = self._trials(X, self.model_, fill_missing).trials
        trials = with_model_classes(trials, y, info.signal.classes)
        has_label = trials.labels != ""
        if not has_label.any():
            raise EegdlError("These trials have no labels, and a score needs them. Give them as `y`.")
        for caveat in _caveats_of_score(info, trials, has_label):
            warn(caveat)

        predicted = predicted_classes(self.predict_proba(trials, fill_missing=fill_missing))
        is_answered = predicted >= 0  # no answer and an unknown class are both -1, and must not match
        is_right = is_answered & (predicted == trials.targets)
        weights = None if sample_weight is None else np.asarray(sample_weight)[has_label]
        return float(np.average(is_right[has_label], weights=weights))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its preprocessing, as one file that holds no pickle.

        Parameters
        ----------
        path : str or path
            By custom it ends in `.eegdl`. A file that is there is replaced.

        Raises
        ------
        EegdlError
            If it cannot be written, or would not open again and answer as the decoder does.
        sklearn.exceptions.NotFittedError
            Before `fit`.

        Examples
        --------
        >>> import eegdl
        >>> trials = eegdl.simulate(40, depth=0.8)
        >>> decoder = eegdl.Decoder("tangent-space").fit(trials[:30])
        >>> decoder.save("model.eegdl")
        """
        check_is_fitted(self, "model_")
        save_if_it_opens(self.model_, Path(path))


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
