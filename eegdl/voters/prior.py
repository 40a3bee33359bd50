"""The prior: imagining a movement lowers mu and beta power over its part of the motor cortex, in almost everyone."""

import math

import numpy as np
import torch
from torch import Tensor

from eegdl.config.voters import Prior
from eegdl.data.electrodes import anatomy
from eegdl.errors import EegdlError, warn
from eegdl.voters.base import FitReport, Voter
from eegdl.voters.inputs import InputSpec
from eegdl.voters.training_set import TrainingSet

_TELLING = ((6, 9, 11.5, 15.5, 21, 27, 35), (0, 0.6, 1, 0.5, 0.5, 0.25, 0))  # Hz, and how much a band there tells
_OVERALL = 0.5  # the share of a change at all electrodes that is put down to something else than movement
_FLOOR = 0.1  # of the mean power, so that a dead electrode decides nothing
# Each trial's logits are a slope times its scores. Before any label, the slope is about 0.6, and negative for one
# person in fifty; the labels then weigh these candidates.
_SLOPES = torch.linspace(-3, 3, 61)
_BELIEF = -((_SLOPES.abs() - 0.6) ** 2) / (2 * 0.5**2) + torch.where(_SLOPES > 0, 0.0, math.log(0.02))
_UNLABELLED_SLOPE = 0.6


def _band_weight(low: float, high: float) -> float:
    return 1.0 if low <= 10 and high >= 20 else float(np.interp((low + high) / 2, *_TELLING))


def knowledge(spec: InputSpec) -> tuple[Tensor, Tensor, Tensor]:
    """Each class's drops, each area's filter and each band's weight. Raises an error that says what is unknown."""
    drops = anatomy.drops(spec.classes)
    bands = torch.tensor([_band_weight(*band) for band in spec.bands])
    if not bands.any():
        raise EegdlError("The prior needs a band within mu or beta, 8-30 Hz. Check filterbank.bands.")
    filters = anatomy.area_filters(spec.channels, np.asarray(drops.any(0)))
    return torch.from_numpy(drops), torch.from_numpy(filters), bands / bands.sum()


class PriorVoter(Voter):
    """Labels never change which class it favours: only how sure it is, and its weight. Alone, it is given none."""

    updates = True
    drops: Tensor
    filters: Tensor
    bands: Tensor
    centre: Tensor
    spread: Tensor
    slope: Tensor
    evidence: Tensor  # each candidate slope's log-likelihood

    def __init__(self, settings: Prior, spec: InputSpec) -> None:
        super().__init__(settings.weight)
        self.spec = spec
        self.half_trials = settings.half_trials
        shapes = {"drops": (spec.n_classes, 3), "filters": (3, len(spec.channels)), "bands": (len(spec.bands),)}
        for name, shape in (shapes | {"centre": (spec.n_classes,), "evidence": _SLOPES.shape}).items():
            self.register_buffer(name, torch.zeros(shape))
        self.register_buffer("spread", torch.ones(()))
        self.register_buffer("slope", torch.tensor(_UNLABELLED_SLOPE))

    def _drop(self, x: Tensor) -> Tensor:
        """How far each class's areas lie under the reference, as one source and electrode by electrode."""
        each = x.square().mean(-1)
        together = (self.filters @ x).square().mean(-1)
        floor = _FLOOR * each.mean(-1, keepdim=True) + 1e-12
        each = (each + floor).log()
        together = (together + floor).log()
        levels = (together + each @ self.filters.square().t()) / 2 - _OVERALL * each.mean(-1, keepdim=True)
        return -(levels * self.bands[:, None]).sum(1) @ self.drops.t()

    def forward(self, x: Tensor) -> Tensor:
        return (self.slope / self.spread * (self._drop(x) - self.centre)).softmax(-1)

    def _belief(self) -> Tensor:
        return (self.evidence.cpu() + _BELIEF).softmax(0)

    def weigh(self, n_trials: int) -> float:
        agreement = max(0.0, 2 * float(self._belief()[_SLOPES > 0].sum()) - 1)
        return self.share * agreement * self.half_trials / (self.half_trials + n_trials)

    def _judge(self, drop: Tensor, targets: Tensor, weights: Tensor | float = 1.0) -> None:
        logs = (_SLOPES[:, None, None] * ((drop - self.centre) / self.spread).cpu()).log_softmax(-1)
        self.evidence += (logs[:, torch.arange(len(targets)), targets] * weights).sum(1).to(self.evidence.device)
        self.slope.fill_(max(0.0, float(self._belief() @ _SLOPES)))

    def update(self, x: Tensor, targets: Tensor, n_fitted: int) -> None:
        self._judge(self._drop(x), targets)

    def _warn_if_reversed(self, drop: Tensor, targets: Tensor) -> None:
        """On the left and right trials alone: rest and the feet contradict the prior in many a sound recording."""
        sides = [k for k, name in enumerate(self.spec.classes) if anatomy.meaning(name) in ("left", "right")]
        if len(sides) < 2:
            return
        lead = (drop[:, sides[0]] - drop[:, sides[1]]).cpu()
        first, second = (lead[targets == k].numpy() for k in sides)
        if not len(first) or not len(second):
            return
        share = 1 - np.sort(second).searchsorted(first, "right").mean() / len(second)
        if share <= 0.65:
            return
        from scipy.stats import mannwhitneyu

        if mannwhitneyu(first, second, alternative="less").pvalue < 0.005:
            warn(
                f"Power drops over the same side as the hand in {share:.0%} of left-right pairs of trials, where "
                "it should drop over the opposite side. The labels left and right, or the electrodes of the two "
                "sides, may be swapped. The model learns the trials as they are."
            )

    @torch.no_grad()
    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        for buffer, known in zip((self.drops, self.filters, self.bands), knowledge(self.spec), strict=True):
            buffer.copy_(known)
        drop = data.joined(data.of_each_session(self._drop, key=repr(("prior", self.spec))))
        self.centre.copy_((drop * data.trial_weights().to(drop)[:, None]).mean(0))
        scores = drop - self.centre
        self.spread.copy_((scores - scores.mean(1, keepdim=True)).square().mean().sqrt().clamp_min(0.02))
        self.evidence.zero_()
        if (data.targets < 0).any() and "tongue" in map(anatomy.meaning, self.spec.classes):
            warn("The prior has no place for the tongue, and answers with that class where it sees no other.")
        if (data.targets >= 0).all():
            self._judge(drop, data.targets, data.trial_weights())
            self._warn_if_reversed(drop, data.targets)
        return FitReport()
