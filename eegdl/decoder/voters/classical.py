"""The classical voter: fixed features from torch layers, then scikit-learn steps and a classifier."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy.special import softmax
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor

from eegdl.decoder.config import Classical, Config
from eegdl.decoder.voters.base import Layout, Lesson, Voter, in_chunks
from eegdl.decoder.voters.spatial import count_rows, fit_filters
from eegdl.errors import EegdlError
from eegdl.layers import DeepPooling, FormulaPooling, SpatialFilter
from eegdl.training.workspace import Workspace


def _logits(estimator: Any, x: np.ndarray) -> np.ndarray:
    scores = estimator.decision_function(x)
    return np.asarray(scores if scores.ndim == 2 else np.stack([-scores / 2, scores / 2], 1))


class ClassicalVoter(Voter):
    """A linear chain is folded into one matrix, so that it exports; any other is kept as a skops archive."""

    weight: Tensor
    bias: Tensor

    def __init__(self, config: Config, settings: Classical, layout: Layout) -> None:
        from eegdl.classical.registry import build_estimator, is_linear

        super().__init__(settings.weight)
        self.config, self.settings, self.layout = config, settings, layout
        steps, classifier = [step.model_dump() for step in settings.steps], settings.classifier.model_dump()
        self.estimator = build_estimator(steps, classifier, layout.sfreq, config.seed)
        self.linear, self.archive = is_linear(steps, classifier), b""
        bands, channels, formula = len(layout.bands), len(layout.channels), config.formula
        filters = torch.zeros(bands, count_rows(config.csp, layout), channels)
        self.spatial = (
            SpatialFilter(filters, learnable=False) if settings.spatial or settings.features == "csp" else None
        )
        self.formula = FormulaPooling(formula.window) if settings.features == "formula" else torch.nn.Identity()
        self.pooling = DeepPooling(formula.pools, formula.pooling, config.seed)
        size = self.features(torch.zeros(1, bands, channels, layout.n_samples)).numel()
        self.register_buffer("weight", torch.zeros(size * self.linear, layout.n_classes))
        self.register_buffer("bias", torch.zeros(layout.n_classes))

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
            return (features.flatten(1) @ self.weight + self.bias).softmax(-1)
        array = features.double().numpy()
        if hasattr(self.estimator, "predict_proba"):
            votes = self.estimator.predict_proba(array)  # a tie is broken, as equal probabilities mean "no answer"
            return torch.tensor((1 - 1e-6) * votes + 1e-6 * np.eye(votes.shape[1])[votes.argmax(1)], dtype=x.dtype)
        return torch.tensor(softmax(2 * _logits(self.estimator, array), axis=1), dtype=x.dtype)

    def fit(self, lesson: Lesson, workspace: Workspace, warm: bool) -> dict[str, Any]:
        found = {}
        if self.spatial is not None:
            filters, found["information"] = fit_filters(lesson, self.config.csp, self.layout, self.config.seed)
            self.spatial.weight.data.copy_(filters)
        features = in_chunks(self.features, lesson.x).double().numpy()
        searches = [name for name, stage in self.estimator.steps if has_fit_parameter(stage, "blocks")]
        blocks = {f"{name}__blocks": lesson.blocks.numpy() for name in searches}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.estimator.fit(features, lesson.targets.numpy(), **blocks).predict(features[:1])
        except (ValueError, TypeError, IndexError) as error:
            raise EegdlError(
                f"The classical stages cannot be fitted to these {len(features)} trials: {error}"
            ) from error
        if self.linear:
            size = len(self.weight)
            bias = _logits(self.estimator, np.zeros((1, size)))
            rows = [_logits(self.estimator, np.eye(min(256, size - i), size, i)) for i in range(0, size, 256)]
            self.weight.copy_(torch.tensor(np.concatenate(rows) - bias))
            self.bias.copy_(torch.tensor(bias[0]))
        return found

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
