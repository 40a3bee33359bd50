"""The voter that is any scikit-learn classifier of (trials, channels, samples)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from eegdl import usercode
from eegdl.config.voters import Sklearn
from eegdl.errors import EegdlError
from eegdl.voters.base import FitReport, Voter
from eegdl.voters.inputs import InputSpec, take_bands
from eegdl.voters.training_set import TrainingSet


def logits_of(estimator: Any, x: np.ndarray) -> np.ndarray:
    scores = estimator.decision_function(x)
    return np.asarray(scores if scores.ndim == 2 else np.stack([-scores / 2, scores / 2], 1))


def probabilities_of(estimator: Any, features: Tensor, n_classes: int) -> Tensor:
    """From whatever the estimator offers. A tie is broken, as equal probabilities mean "no answer"."""
    array = features.cpu().double().numpy()
    each = np.eye(n_classes)
    if hasattr(estimator, "predict_proba"):
        votes = estimator.predict_proba(array)
        votes = (1 - 1e-6) * votes + 1e-6 * each[votes.argmax(1)]
    elif hasattr(estimator, "decision_function"):
        votes = torch.tensor(2 * logits_of(estimator, array)).softmax(1).numpy()
    else:
        votes = each[estimator.predict(array)]
    return torch.tensor(votes, dtype=features.dtype).to(features.device)


class ClassWeighting(nn.Module):
    """Weighs a classifier's probabilities by class, which by Bayes' rule is as if it had been trained with weights."""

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
    """It is stored as a skops archive, which is opened only with the user's trust."""

    def __init__(self, settings: Sklearn, spec: InputSpec) -> None:
        super().__init__(settings.weight)
        self.settings = settings
        self.spec = spec
        self.name = usercode.without_mark(settings.estimator)
        self.unfiltered = settings.bands == "none"
        self.bands = spec.choose(settings.bands)
        self.source = usercode.resolve(settings.estimator)
        self.estimator = None
        self.weighting = ClassWeighting(spec.n_classes)

    def fresh(self) -> Any:
        from sklearn.base import clone

        spec = self.spec
        source = self.source
        options = self.settings.options
        if hasattr(source, "fit") and not isinstance(source, type):
            return usercode.call(clone(source).set_params, self.name, {}, **options)
        shapes = {
            "n_chans": len(spec.channels) * len(self.bands),
            "n_times": spec.n_samples,
            "n_outputs": spec.n_classes,
        }
        estimator = usercode.call(source, self.name, shapes | {"sfreq": spec.sfreq}, **options)
        if not (hasattr(estimator, "fit") and hasattr(estimator, "predict")):
            raise EegdlError(f"{self.name} gives a {type(estimator).__name__}, which has no `fit` and `predict`.")
        return estimator

    def _rows(self, x: Tensor) -> Tensor:
        return take_bands(x, self.bands).flatten(1, 2)

    def forward(self, x: Tensor) -> Tensor:
        probabilities: Tensor = self.weighting(probabilities_of(self.estimator, self._rows(x), self.spec.n_classes))
        return probabilities

    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        import mne

        sets = [data] if data.pool is None else [data.pool, data]  # each person's trials are aligned on their own
        x = np.concatenate([self._rows(part.x).cpu().double().numpy() for part in sets])
        targets = np.concatenate([part.targets.numpy() for part in sets])
        self.estimator = self.fresh()
        self.weighting.fit(data)
        try:
            with mne.use_log_level("warning"):
                self.estimator.fit(x, targets)
                self.forward(data.sessions[0].x[:2])
        except Exception as error:
            raise EegdlError(
                f"{self.name} cannot be fitted to an array of shape {x.shape} (trials, channels, samples): {error}"
            ) from error
        return FitReport()

    def get_extra_state(self) -> Tensor:
        from eegdl.classical.storage import dumps

        try:
            return torch.tensor(np.frombuffer(dumps(self.estimator), np.uint8))
        except Exception as error:
            raise EegdlError(f"{self.name} holds something that cannot be stored without pickle: {error}") from error

    def set_extra_state(self, state: Tensor) -> None:
        from eegdl.classical.storage import loads

        self.estimator = loads(state.numpy().tobytes(), trust=True)  # see `code_to_predict`

    def why_not_exportable(self) -> str | None:
        return f"{self.name} runs in scikit-learn"
