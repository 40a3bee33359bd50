"""The prior voter classifies trials without training, by what imagined movement does in almost everyone.

It lowers mu and beta power over its own part of the motor cortex.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from eegdl.config.voters import Prior
from eegdl.data.electrodes import anatomy
from eegdl.errors import EegdlError, warn
from eegdl.voters.base import FitReport, Voter
from eegdl.voters.inputs import InputSpec
from eegdl.voters.training_set import TrainingSet

_N_AREAS = 3  # of the two hands and the feet
_BAND_CENTRES_HZ = (6, 9, 11.5, 15.5, 21, 27, 35)
_BAND_WEIGHTS = (0, 0.6, 1, 0.5, 0.5, 0.25, 0)  # how informative a band with that centre is
_GLOBAL_SHARE = 0.5  # of a change at all electrodes: this much is put down to something else than movement
_POWER_FLOOR = 0.1  # of the mean power, so that a dead electrode decides nothing
_LEAST_SPREAD = 0.02

# Each trial's logits are a slope times its scores. Before any label, the slope is about 0.6, and negative for one
# person in fifty; the labels then weigh these candidates.
_SLOPES = torch.linspace(-3, 3, 61)
_UNLABELLED_SLOPE = 0.6
_SLOPE_DEVIATION = 0.5
_ODDS_OF_A_NEGATIVE_SLOPE = 0.02
_LOG_PRIOR_OF_SIZE = -((_SLOPES.abs() - _UNLABELLED_SLOPE) ** 2) / (2 * _SLOPE_DEVIATION**2)
_LOG_PRIOR_OF_SIGN = torch.where(_SLOPES > 0, 0.0, math.log(_ODDS_OF_A_NEGATIVE_SLOPE))
_LOG_PRIOR = _LOG_PRIOR_OF_SIZE + _LOG_PRIOR_OF_SIGN

# Left and right look swapped if more than this share of pairs of trials is reversed, at this level of significance.
_REVERSED_SHARE = 0.65
_REVERSED_P_VALUE = 0.005


class Knowledge(NamedTuple):
    """What the prior knows before it sees a trial.

    drops: (classes, areas), how much each class lowers the power of each area.
    filters: (areas, channels), each area's spatial filter, of unit length.
    band_weights: (bands,), with a sum of 1.
    """

    drops: Tensor
    filters: Tensor
    band_weights: Tensor


def _band_weight(low: float, high: float) -> float:
    """Return how informative a band with these edges, in Hz, is. One that spans mu and beta counts in full."""
    if low <= 10 and high >= 20:
        return 1.0
    return float(np.interp((low + high) / 2, _BAND_CENTRES_HZ, _BAND_WEIGHTS))


def knowledge(spec: InputSpec) -> Knowledge:
    """Return what is known of these classes, electrodes and bands, or raise an error that says what is unknown."""
    drops = anatomy.drops(spec.classes)
    band_weights = torch.tensor([_band_weight(*band) for band in spec.bands])
    if not band_weights.any():
        raise EegdlError("The prior needs a band within mu or beta, 8-30 Hz. Check filterbank.bands.")
    is_area_needed = np.asarray(drops.any(0))
    filters = anatomy.area_filters(spec.channels, is_area_needed)
    return Knowledge(torch.from_numpy(drops), torch.from_numpy(filters), band_weights / band_weights.sum())


class PriorVoter(Voter):
    """Its probabilities are softmax(slope * (d - centre) / spread), where d holds each class's drop in power.

    Labels never change which class it favours: only how sure it is, and its weight. Alone, it gets no labels.
    """

    updates = True
    drops: Tensor  # these three hold the `Knowledge`
    filters: Tensor
    bands: Tensor
    centre: Tensor  # (classes,), the mean of d over the training trials
    spread: Tensor
    slope: Tensor
    evidence: Tensor  # each candidate slope's log-likelihood

    def __init__(self, settings: Prior, spec: InputSpec) -> None:
        super().__init__(settings.weight)
        self.spec = spec
        self.half_trials = settings.half_trials
        self.register_buffer("drops", torch.zeros(spec.n_classes, _N_AREAS))
        self.register_buffer("filters", torch.zeros(_N_AREAS, len(spec.channels)))
        self.register_buffer("bands", torch.zeros(len(spec.bands)))
        self.register_buffer("centre", torch.zeros(spec.n_classes))
        self.register_buffer("evidence", torch.zeros(len(_SLOPES)))
        self.register_buffer("spread", torch.ones(()))
        self.register_buffer("slope", torch.tensor(_UNLABELLED_SLOPE))

    def _power_drops(self, x: Tensor) -> Tensor:
        """Return how far each class's areas lie under the reference, (trials, classes).

        An area's level in a band is taken both as one source and electrode by electrode:

            level = (log q + sum over c of f_c^2 log p_c) / 2 - _GLOBAL_SHARE * mean over c of log p_c

        f is the area's filter, q the power of its output, and p_c the power of channel c, both with a floor added.
        A class's drop is minus the sum of the levels, weighted by `bands` and by that class's `drops`.
        """
        channel_power = x.square().mean(-1)
        source_power = (self.filters @ x).square().mean(-1)
        floor = _POWER_FLOOR * channel_power.mean(-1, keepdim=True) + 1e-12
        channel_levels = (channel_power + floor).log()
        source_levels = (source_power + floor).log()
        area_levels = (source_levels + channel_levels @ self.filters.square().t()) / 2
        area_levels = area_levels - _GLOBAL_SHARE * channel_levels.mean(-1, keepdim=True)
        over_all_bands = (area_levels * self.bands[:, None]).sum(1)
        return -over_all_bands @ self.drops.t()

    def forward(self, x: Tensor) -> Tensor:
        logits = self.slope / self.spread * (self._power_drops(x) - self.centre)
        return logits.softmax(-1)

    def _slope_posterior(self) -> Tensor:
        """Return the probability of each of `_SLOPES`, given the labels so far."""
        return (self.evidence.cpu() + _LOG_PRIOR).softmax(0)

    def weigh(self, n_trials: int) -> float:
        """Return share * max(0, 2 P - 1) * h / (h + n_trials).

        P is the probability that the slope is positive, so that the labels agree with the prior; h is `half_trials`.
        """
        p_positive = float(self._slope_posterior()[_SLOPES > 0].sum())
        agreement = max(0.0, 2 * p_positive - 1)
        return self.share * agreement * self.half_trials / (self.half_trials + n_trials)

    def _update_slope(self, power_drops: Tensor, targets: Tensor, weights: Tensor | float = 1.0) -> None:
        """Add these labels' log-likelihood to `evidence`, and set `slope` to its posterior mean, or 0 if negative."""
        scores = ((power_drops - self.centre) / self.spread).cpu()
        log_probabilities = (_SLOPES[:, None, None] * scores).log_softmax(-1)  # (slopes, trials, classes)
        log_likelihoods = log_probabilities[:, torch.arange(len(targets)), targets]
        self.evidence += (log_likelihoods * weights).sum(1).to(self.evidence.device)
        posterior_mean = float(self._slope_posterior() @ _SLOPES)
        self.slope.fill_(max(0.0, posterior_mean))

    def update(self, x: Tensor, targets: Tensor, n_fitted: int) -> None:
        self._update_slope(self._power_drops(x), targets)

    def _warn_if_reversed(self, power_drops: Tensor, targets: Tensor) -> None:
        """Warn if left and right look swapped, by a Mann-Whitney test.

        Only their trials count: rest and the feet contradict the prior in many a sound recording.
        """
        hands = [target for target, name in enumerate(self.spec.classes) if anatomy.meaning(name) in ("left", "right")]
        if len(hands) < 2:
            return
        first_hand, second_hand = hands
        margins = (power_drops[:, first_hand] - power_drops[:, second_hand]).cpu()  # in favour of the first hand
        first_margins = margins[targets == first_hand].numpy()
        second_margins = margins[targets == second_hand].numpy()
        if not len(first_margins) or not len(second_margins):
            return
        # A pair of trials, one of each hand, is reversed if the second hand's has the larger margin.
        n_in_order = np.sort(second_margins).searchsorted(first_margins, "right")
        reversed_share = 1 - n_in_order.mean() / len(second_margins)
        if reversed_share <= _REVERSED_SHARE:
            return
        from scipy.stats import mannwhitneyu

        if mannwhitneyu(first_margins, second_margins, alternative="less").pvalue < _REVERSED_P_VALUE:
            warn(
                f"Power drops over the same side as the hand in {reversed_share:.0%} of left-right pairs of trials, "
                "where it should drop over the opposite side. The labels left and right, or the electrodes of the two "
                "sides, may be swapped. The model learns the trials as they are."
            )

    @torch.no_grad()
    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        """Centre and scale the drops on these trials. If they have labels, also fit the slope."""
        known = knowledge(self.spec)
        self.drops.copy_(known.drops)
        self.filters.copy_(known.filters)
        self.bands.copy_(known.band_weights)

        power_drops = data.joined(data.each_by_session(self._power_drops, key=repr(("prior", self.spec))))
        weights = data.trial_weights()
        self.centre.copy_((power_drops * weights.to(power_drops)[:, None]).mean(0))
        scores = power_drops - self.centre
        contrasts = scores - scores.mean(1, keepdim=True)  # the softmax ignores what all classes share
        root_mean_square = contrasts.square().mean().sqrt()
        self.spread.copy_(root_mean_square.clamp_min(_LEAST_SPREAD))

        self.evidence.zero_()
        if (data.targets >= 0).all():
            self._update_slope(power_drops, data.targets, weights)
            self._warn_if_reversed(power_drops, data.targets)
        elif "tongue" in map(anatomy.meaning, self.spec.classes):
            warn("The prior has no place for the tongue, and answers with that class where it sees no other.")
        return FitReport()
