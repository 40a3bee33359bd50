"""The classical voter: fixed features from torch layers, then scikit-learn steps and a classifier."""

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


class ClassicalVoter(Voter):
    """A linear chain is folded into one matrix, so that it exports; any other is kept as a skops archive."""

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
        bands = len(spec.bands)
        channels = len(spec.channels)
        formula = settings.formula
        filters = torch.zeros(bands, count_rows(csp, spec), channels)
        self.spatial = SpatialFilter(filters, learnable=False) if settings.uses_csp else None
        self.formula = FormulaPooling(formula.window) if settings.features == "formula" else torch.nn.Identity()
        self.pooling = DeepPooling(formula.pools, formula.pooling, seed)
        size = self.features(torch.zeros(1, bands, channels, spec.n_samples)).numel()
        self.register_buffer("weight", torch.zeros(size * self.linear, spec.n_classes))
        self.register_buffer("bias", torch.zeros(spec.n_classes))
        self.weighting = ClassWeighting(spec.n_classes)

    def features(self, x: Tensor) -> Tensor:
        """(trials, rows), (trials, rows, samples) or (trials, rows, coefficients, windows)."""
        x = (x if self.spatial is None else self.spatial(x)).flatten(1, 2)
        if self.settings.features == "csp":
            return (x.square().mean(-1) + 1e-6).log()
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
        """A support vector machine or a tree gives no probabilities to weigh, but takes the weights itself."""
        classifier = self.estimator.steps[-1][1]
        if data.class_weights is None or getattr(classifier, "class_weight", None) is not None:
            return
        if self.settings.classifier.name in ("svm", "tree"):
            classifier.set_params(class_weight=dict(enumerate(data.class_weights.tolist())))
        else:
            self.weighting.fit(data)

    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        information = None
        if self.spatial is not None:
            filters, information = fit_filters(data, self.csp, self.spec, self.seed)
            self.spatial.weight.data.copy_(filters)
        features = data.each(self.features, torch.device("cpu")).double().numpy()
        self._weigh_classes(data)
        searches = [name for name, stage in self.estimator.steps if has_fit_parameter(stage, "blocks")]
        blocks = {f"{name}__blocks": data.blocks.numpy() for name in searches}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.estimator.fit(features, data.targets.numpy(), **blocks).predict(features[:1])
        except (ValueError, TypeError, IndexError) as error:
            raise EegdlError(
                f"The classical stages cannot be fitted to these {len(features)} trials: {error}"
            ) from error
        if self.linear:
            size = len(self.weight)
            bias = logits_of(self.estimator, np.zeros((1, size)))
            rows = [logits_of(self.estimator, np.eye(min(256, size - i), size, i)) for i in range(0, size, 256)]
            self.weight.copy_(torch.tensor(np.concatenate(rows) - bias).float())
            self.bias.copy_(torch.tensor(bias[0]).float())
        return FitReport(information=information)

    def get_extra_state(self) -> Tensor:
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
        names = ", ".join(step.name for step in (*self.settings.steps, self.settings.classifier))
        return None if self.linear else f"its stages ({names}) run in scikit-learn and are not one linear map"
