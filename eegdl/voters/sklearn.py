"""The scikit-learn voter wraps any classifier of arrays (trials, channels, samples)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from eegdl import usercode
from eegdl.config.voters import Sklearn
from eegdl.errors import EegdlError
from eegdl.shortage import raise_if_shortage
from eegdl.voters.base import FitReport, Voter
from eegdl.voters.inputs import InputSpec, take_bands
from eegdl.voters.training_set import TrainingSet

_TIE_BREAK = 1e-6  # the probability that is moved to the predicted class


def logits_of(estimator: Any, x: np.ndarray) -> np.ndarray:
    """Return the decision function as (trials, classes). The one score s of two classes becomes (-s / 2, s / 2)."""
    scores = estimator.decision_function(x)
    if scores.ndim == 2:
        return np.asarray(scores)
    return np.stack([-scores / 2, scores / 2], 1)


def probabilities_of(estimator: Any, features: Tensor, n_classes: int) -> Tensor:
    """Return probabilities (trials, classes), from whatever the estimator offers.

    A tie in `predict_proba` is broken, as equal probabilities mean "no answer".
    """
    array = features.cpu().double().numpy()
    one_hot = np.eye(n_classes)
    if hasattr(estimator, "predict_proba"):
        probabilities = estimator.predict_proba(array)
        probabilities = (1 - _TIE_BREAK) * probabilities + _TIE_BREAK * one_hot[probabilities.argmax(1)]
    elif hasattr(estimator, "decision_function"):
        probabilities = torch.tensor(2 * logits_of(estimator, array)).softmax(1).numpy()
    else:
        probabilities = one_hot[estimator.predict(array)]
    return torch.tensor(probabilities, dtype=features.dtype).to(features.device)


class ClassWeighting(nn.Module):
    """Weighs a classifier's probabilities by class, which by Bayes' rule is as if it had been trained with weights.

    The probability p_k of class k becomes w_k p_k / (sum over j of w_j p_j), where w holds the class weights.
    """

    weights: Tensor

    def __init__(self, n_classes: int) -> None:
        super().__init__()
        self.register_buffer("weights", torch.ones(n_classes))

    def fit(self, data: TrainingSet) -> None:
        if data.class_weights is not None:
            self.weights.copy_(data.class_weights)

    def forward(self, probabilities: Tensor) -> Tensor:
        weighted = probabilities * self.weights
        return weighted / weighted.sum(-1, keepdim=True)


class SklearnVoter(Voter):
    """Runs the user's estimator. That is stored as a skops archive, which is opened only with the user's trust."""

    def __init__(self, settings: Sklearn, spec: InputSpec) -> None:
        super().__init__(settings.weight)
        self.settings = settings
        self.spec = spec
        self.name = usercode.without_mark(settings.estimator)
        self.unfiltered = settings.bands == "none"
        self.bands = spec.band_indices(settings.bands)
        self.source = usercode.resolve(settings.estimator)
        self.estimator = None
        self.weighting = ClassWeighting(spec.n_classes)

    def new_estimator(self) -> Any:
        """Return an unfitted estimator: a clone of the user's instance, or what their class or function gives."""
        from sklearn.base import clone

        options = self.settings.options
        is_instance = hasattr(self.source, "fit") and not isinstance(self.source, type)
        if is_instance:
            return usercode.call(clone(self.source).set_params, self.name, {}, **options)
        offered = {
            "n_chans": len(self.spec.channels) * len(self.bands),
            "n_times": self.spec.n_samples,
            "n_outputs": self.spec.n_classes,
            "sfreq": self.spec.sfreq,
        }
        estimator = usercode.call(self.source, self.name, offered, **options)
        if not (hasattr(estimator, "fit") and hasattr(estimator, "predict")):
            raise EegdlError(f"{self.name} gives a {type(estimator).__name__}, which has no `fit` and `predict`.")
        return estimator

    def _rows(self, x: Tensor) -> Tensor:
        """Stack its bands as further channels: (trials, bands * channels, samples)."""
        return take_bands(x, self.bands).flatten(1, 2)

    def forward(self, x: Tensor) -> Tensor:
        unweighted = probabilities_of(self.estimator, self._rows(x), self.spec.n_classes)
        probabilities: Tensor = self.weighting(unweighted)
        return probabilities

    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        import mne

        sets = [data]
        if data.pool is not None:  # its trials can simply be added, as each person's are aligned on their own
            sets = [data.pool, data]
        x = np.concatenate([self._rows(each_set.x).cpu().double().numpy() for each_set in sets])
        targets = np.concatenate([each_set.targets.numpy() for each_set in sets])
        self.estimator = self.new_estimator()
        self.weighting.fit(data)
        try:
            with mne.use_log_level("warning"):
                self.estimator.fit(x, targets)
                self.forward(data.sessions[0].x[:2])  # so that one that cannot predict fails now
        except Exception as error:
            raise_if_shortage(error, f"fitting {self.name}")
            raise EegdlError(
                f"{self.name} cannot be fitted to an array of shape {x.shape} (trials, channels, samples): {error}"
            ) from error
        return FitReport()

    def get_extra_state(self) -> Tensor:
        """Return the archive's bytes, for `state_dict`."""
        from eegdl.classical.storage import dumps

        try:
            return torch.tensor(np.frombuffer(dumps(self.estimator), np.uint8))
        except Exception as error:
            raise_if_shortage(error, f"storing {self.name}")
            raise EegdlError(f"{self.name} holds something that cannot be stored without pickle: {error}") from error

    def stored_types(self) -> list[str]:
        """Return the names of the classes and functions that loading imports, but for those that skops knows."""
        import skops.io

        return list(skops.io.get_untrusted_types(data=self.get_extra_state().numpy().tobytes()))

    def set_extra_state(self, state: Tensor) -> None:
        from eegdl.classical.storage import loads

        # A model file with this voter opens only if the user trusts it: see `config.trust.code_to_predict`.
        try:
            self.estimator = loads(state.numpy().tobytes(), trust=True)
        except (AttributeError, ImportError) as error:
            raise EegdlError(
                f"{self.name} holds a function or class that cannot be found by its name: {error}. A lambda has no "
                "name, nor has what is defined inside a function: define it at the top level of a file."
            ) from error

    def why_not_exportable(self) -> str | None:
        return f"{self.name} runs in scikit-learn"
