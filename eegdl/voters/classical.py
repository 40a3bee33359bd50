"""The classical voter computes fixed features with torch layers, and classifies them with scikit-learn."""

import warnings

import numpy as np
import torch
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor

from eegdl.config.schema import Csp
from eegdl.config.voters import Classical
from eegdl.errors import EegdlError
from eegdl.layers import DeepPooling, FormulaPooling, SpatialFilter
from eegdl.voters.base import FitReport, Voter
from eegdl.voters.inputs import InputSpec
from eegdl.voters.sklearn import ClassWeighting, logits_of, probabilities_of
from eegdl.voters.spatial import count_rows, fit_filters
from eegdl.voters.training_set import TrainingSet

_VARIANCE_FLOOR = 1e-6  # keeps the logarithm finite
_UNIT_VECTORS_AT_ONCE = 256


class ClassicalVoter(Voter):
    """Classifies features by a chain of scikit-learn steps and a classifier.

    A linear chain is folded into one matrix, so that it exports; any other is kept as a skops archive.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, settings: Classical, spec: InputSpec, csp: Csp, seed: int) -> None:
        from eegdl.classical.registry import build_estimator, is_linear

        super().__init__(settings.weight)
        self.settings = settings
        self.spec = spec
        self.csp = csp
        self.seed = seed
        steps = [step.model_dump() for step in settings.steps]
        classifier = settings.classifier.model_dump()
        self.estimator = build_estimator(steps, classifier, spec.sfreq, seed)
        self.linear = is_linear(steps, classifier)
        self.archive = b""

        self.spatial: SpatialFilter | None = None
        if settings.uses_csp:
            filters = torch.zeros(len(spec.bands), count_rows(csp, spec), len(spec.channels))
            self.spatial = SpatialFilter(filters, learnable=False)
        self.formula: torch.nn.Module = torch.nn.Identity()
        if settings.features == "formula":
            self.formula = FormulaPooling(settings.formula.window)
        self.pooling = DeepPooling(settings.formula.pools, settings.formula.pooling, seed)

        n_features = self.features(torch.zeros(1, *spec.shape)).numel()
        n_weight_rows = n_features if self.linear else 0
        self.register_buffer("weight", torch.zeros(n_weight_rows, spec.n_classes))
        self.register_buffer("bias", torch.zeros(spec.n_classes))
        self.weighting = ClassWeighting(spec.n_classes)

    def features(self, x: Tensor) -> Tensor:
        """Return the features of aligned trials. A row is one channel or CSP filter in one band.

        Under `csp` they are log-variances, (trials, rows); under `signal`, (trials, rows, samples); and under
        `formula`, (trials, rows, coefficients, windows).
        """
        if self.spatial is not None:
            x = self.spatial(x)
        x = x.flatten(1, 2)
        if self.settings.features == "csp":
            return (x.square().mean(-1) + _VARIANCE_FLOOR).log()
        pooled: Tensor = self.pooling(self.formula(x))
        return pooled

    def forward(self, x: Tensor) -> Tensor:
        features = self.features(x)
        if self.linear:
            unweighted = (features.flatten(1) @ self.weight + self.bias).softmax(-1)
        else:
            unweighted = probabilities_of(self.estimator, features, self.spec.n_classes)
        probabilities: Tensor = self.weighting(unweighted)
        return probabilities

    def _weigh_classes(self, data: TrainingSet) -> None:
        """Apply the class weights, unless the classifier was given its own.

        A support vector machine or a tree gives no probabilities to weigh, but takes the weights itself.
        """
        classifier = self.estimator.steps[-1][1]
        if data.class_weights is None or getattr(classifier, "class_weight", None) is not None:
            return
        if self.settings.classifier.name in ("svm", "tree"):
            classifier.set_params(class_weight=dict(enumerate(data.class_weights.tolist())))
        else:
            self.weighting.fit(data)

    def _fit_estimator(self, features: np.ndarray, data: TrainingSet) -> None:
        """Fit the chain, and try one prediction. Stages that take `blocks`, for their inner folds, get them."""
        fit_parameters = {}
        for name, stage in self.estimator.steps:
            if has_fit_parameter(stage, "blocks"):
                fit_parameters[f"{name}__blocks"] = data.blocks.numpy()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.estimator.fit(features, data.targets.numpy(), **fit_parameters)
                self.estimator.predict(features[:1])
        except (ValueError, TypeError, IndexError) as error:
            raise EegdlError(
                f"The classical stages cannot be fitted to these {len(features)} trials: {error}"
            ) from error

    def _fold_into_one_matrix(self) -> None:
        """Read `weight` W and `bias` b off the fitted chain f(x) = x W + b.

        b = f(0), and row i of W is f(e_i) - b, where e_i is the i-th unit vector.
        """
        n_features = len(self.weight)
        bias = logits_of(self.estimator, np.zeros((1, n_features)))
        responses = []
        for start in range(0, n_features, _UNIT_VECTORS_AT_ONCE):
            n_vectors = min(_UNIT_VECTORS_AT_ONCE, n_features - start)
            unit_vectors = np.eye(n_vectors, n_features, start)
            responses.append(logits_of(self.estimator, unit_vectors))
        self.weight.copy_(torch.tensor(np.concatenate(responses) - bias).float())
        self.bias.copy_(torch.tensor(bias[0]).float())

    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        information = None
        if self.spatial is not None:
            filters, information = fit_filters(data, self.csp, self.spec, self.seed)
            self.spatial.weight.data.copy_(filters)
        features = data.each(self.features, torch.device("cpu")).double().numpy()
        self._weigh_classes(data)
        self._fit_estimator(features, data)
        if self.linear:
            self._fold_into_one_matrix()
        return FitReport(information=information)

    def get_extra_state(self) -> Tensor:
        """Return the archive's bytes, for `state_dict`. A linear chain has none."""
        if not self.linear and not self.archive:
            from eegdl.classical.storage import dumps

            self.archive = dumps(self.estimator)
        return torch.tensor(np.frombuffer(self.archive, np.uint8))

    def set_extra_state(self, state: Tensor) -> None:
        if not self.linear:
            from eegdl.classical.storage import loads

            self.archive = state.numpy().tobytes()
            self.estimator = loads(self.archive)

    def why_not_exportable(self) -> str | None:
        if self.linear:
            return None
        names = ", ".join(step.name for step in (*self.settings.steps, self.settings.classifier))
        return f"its stages ({names}) run in scikit-learn and are not one linear map"
