"""The methods by which a `Decoder` opens its trained networks."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn

from eegdl.data.reading import InMemoryTrials
from eegdl.decoder import inspection
from eegdl.decoder.model import Model


class NetworkMethods(ABC):
    """A part of `Decoder`."""

    model_: Model

    @abstractmethod
    def _trials(self, data: Any, model: Model | None = None, fill_missing: bool = False) -> InMemoryTrials: ...

    def network(self, name: str | None = None) -> nn.Module:
        """Return a trained network. It is the decoder's own, so a change to it changes the predictions.

        Parameters
        ----------
        name : str, optional
            The voter's name. It is needed if the model has several networks.

        Returns
        -------
        torch.nn.Module
            In evaluation mode. It maps `network_input` to its output. Several copies of a network are one module.

        Raises
        ------
        EegdlError
            If the model has no such network, or has several and `name` is left out.
        sklearn.exceptions.NotFittedError
            Before `fit`.

        Examples
        --------
        >>> import eegdl
        >>> decoder = eegdl.Decoder("log-power", settings={"training.steps": 2}).fit(eegdl.simulate(20))
        >>> type(decoder.network()).__name__
        'LogEnergy'
        """
        check_is_fitted(self, "model_")
        return inspection.network_of(inspection.network_voter(self.model_, name))

    def network_input(
        self, X: Any, name: str | None = None, *, align: str | None = None, fill_missing: bool = False
    ) -> Tensor:
        """Return what a network gets when the decoder predicts these trials: filled in, filtered and aligned.

        Parameters
        ----------
        X : Trials, mne.Epochs or array, shape (n_trials, n_channels, n_samples)
            In volts. Channels are matched by name, and the rate is converted.
        name : str, optional
            The voter's name. It is needed if the model has several networks.
        align : {"none", "online", "session"}, optional
            As for `predict_proba`.
        fill_missing : bool
            Fill in the model's channels that `X` lacks, from the others.

        Returns
        -------
        torch.Tensor, shape (n_trials, n_rows, n_samples)
            On the network's device. For a built-in network, or several copies of another, it is (n_trials, n_copies,
            n_rows, n_samples). A trial that gets no answer has NaN.

        Raises
        ------
        EegdlError
            If `network` would refuse `name`, or `predict` would refuse `X`.
        sklearn.exceptions.NotFittedError
            Before `fit`.

        Examples
        --------
        >>> import eegdl
        >>> trials = eegdl.simulate(20)
        >>> decoder = eegdl.Decoder("log-power", settings={"training.steps": 2}).fit(trials)
        >>> len(decoder.network()(decoder.network_input(trials[:5])))
        5
        """
        check_is_fitted(self, "model_")
        trials = self._trials(X, self.model_, fill_missing).trials
        return inspection.network_input(self.model_, name, trials, align, fill_missing)

    def embed(
        self,
        X: Any,
        layer: str | None = None,
        *,
        name: str | None = None,
        align: str | None = None,
        fill_missing: bool = False,
    ) -> np.ndarray:
        """Return a network's features of these trials.

        Parameters
        ----------
        X : Trials, mne.Epochs or array, shape (n_trials, n_channels, n_samples)
            In volts. Channels are matched by name, and the rate is converted.
        layer : str, optional
            A name from `network().named_modules()`, whose output is taken. By default the input of the last layer is:
            the last with a weight matrix or kernel that the logits come from.
        name : str, optional
            The voter's name. It is needed if the model has several networks.
        align : {"none", "online", "session"}, optional
            As for `predict_proba`.
        fill_missing : bool
            Fill in the model's channels that `X` lacks, from the others.

        Returns
        -------
        ndarray, shape (n_trials, n_features)
            Flattened, with those of several copies side by side. A trial that gets no answer has NaN.

        Raises
        ------
        EegdlError
            If there is no such network or layer, the layer does not run exactly once, or `predict` would refuse `X`.
        sklearn.exceptions.NotFittedError
            Before `fit`.

        Examples
        --------
        >>> import eegdl
        >>> trials = eegdl.simulate(20)
        >>> decoder = eegdl.Decoder("log-power", settings={"training.steps": 2}).fit(trials)
        >>> features = decoder.embed(trials[:5])
        >>> len(features), features.ndim
        (5, 2)
        """
        check_is_fitted(self, "model_")
        trials = self._trials(X, self.model_, fill_missing).trials
        return inspection.embed(self.model_, name, layer, trials, align, fill_missing)
