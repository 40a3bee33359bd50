"""Measures how a model's answer changes with the amplitude of each part of each electrode's signal.

A trial x is the sum of its parts. With one electrode's part u scaled by a, a class's sensitivity is

    d log(p / (1 - p)) / d log a, at a = 1,

where p is the class's probability for x + (a - 1) u. The trial's alignment stays as it is. That is the product of u
with the gradient at x. For a voter without a gradient, u is scaled up and down, and the voter predicts again.

Perturbing amplitudes follows Schirrmeister et al. (2017), Deep learning with convolutional neural networks for EEG
decoding and visualization, Human Brain Mapping, doi:10.1002/hbm.23730. They add noise to all amplitudes at once and
correlate it with the output, where this takes the derivative. On why it shows no sources, see Haufe et al. (2014), On
the interpretation of weight vectors of linear models in multivariate neuroimaging, NeuroImage 87, 96-110.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from eegdl.data.trials import Trials
from eegdl.decoder.inspection import Batch, observe_prediction
from eegdl.decoder.log_odds import log_odds, log_probabilities
from eegdl.decoder.model import Model, as_tensor, in_float32
from eegdl.decoder.signal_parts import Parts
from eegdl.decoder.slopes import Response, reads_log_variances, response_of, slopes_by_scaling, with_slopes_as_gradient
from eegdl.errors import EegdlError, suggestion
from eegdl.progress import counted
from eegdl.training.seeding import keeping_python_and_numpy, repeatable_on

Groups = Sequence[list[int]]  # of the indices of channels

_BATCH_TRIALS = 16
_PROBE_TRIALS = 4
_LEAST_POWER = 1e-30  # in V², so that a flat channel has a logarithm


class Sensitivity(NamedTuple):
    """The sensitivities of some trials to one division of their signal.

    slopes: (trials, classes, channels, parts). log_amplitudes: (trials, channels, parts). log_odds: (trials, classes).
    """

    slopes: np.ndarray
    log_amplitudes: np.ndarray
    log_odds: np.ndarray


def voter_weights(model: Model, name: str | None) -> dict[str, float]:
    """Return the voters that have a say, with their weights: all of the vote, or the one of that name."""
    members = model.ensemble.members
    if name is None:
        weights = model.ensemble.vote.weights
        assert weights is not None
        return {key: weight for key, weight in zip(members, weights.tolist(), strict=True) if weight > 0}
    if name not in members:
        raise EegdlError(f"'{model.config.model}' has no voter '{name}'. {suggestion(str(name), members)}")
    return {name: 1.0}


@contextmanager
def keeping_random_state(model: Model) -> Iterator[None]:
    """Afterwards, put back every global generator. A user's network or classifier may draw from any."""
    with keeping_python_and_numpy(), torch.random.fork_rng(devices=[]), repeatable_on(model.ensemble.device):
        yield


def _as_predicted(
    model: Model, trial_sets: Sequence[Trials], align: str | None, fill_missing: bool, most_trials: int
) -> tuple[Tensor, Tensor]:
    """Return the filled-in signals and the whiteners of the trials that get an answer, in a shuffled order.

    All trials are checked and aligned. Of more than `most_trials`, a fixed random choice is kept.
    """
    ranks = iter(np.random.default_rng(0).permutation(sum(map(len, trial_sets))).tolist())
    kept: dict[int, tuple[Tensor, Tensor]] = {}

    def keep(batch: Batch) -> None:
        for eeg, whiteners in zip(batch.eeg, batch.whiteners, strict=True):
            kept[next(ranks)] = torch.tensor(eeg, dtype=torch.float32), whiteners.to("cpu", copy=True)
        for rank in sorted(kept)[most_trials:]:
            del kept[rank]

    for trials in trial_sets:
        observe_prediction(model, trials, align, fill_missing, keep)
    if not kept:
        raise EegdlError("No trial gets an answer, so there is nothing to explain. Check the electrodes.")
    signals, whiteners = zip(*(kept[rank] for rank in sorted(kept)), strict=True)
    return torch.stack(signals), torch.stack(whiteners)


def _gradients(odds: Tensor, ends: Sequence[Tensor]) -> list[Tensor]:
    """Return the gradient of log odds (trials, classes) at each of `ends` (trials, ...), as (trials, classes, ...)."""

    def of_class(k: int) -> tuple[Tensor, ...]:
        return torch.autograd.grad(odds[:, k].sum(), ends, retain_graph=True, materialize_grads=True)

    if odds.shape[1] == 2:  # one's log odds are minus the other's
        return [torch.stack([gradient, -gradient], 1) for gradient in of_class(0)]
    return [torch.stack(at_end, 1) for at_end in zip(*map(of_class, range(odds.shape[1])), strict=True)]


class Explainer:
    """Holds trials as a model predicts them, and measures the sensitivity of its vote, or of the voter `name`.

    eeg, whiteners: the trials, on the CPU. They are shuffled, so that the first few stand for all.
    without_gradient: the response of each such voter.
    scaled: those of them that must predict again for each part at each electrode, which is slow.
    """

    def __init__(
        self,
        model: Model,
        name: str | None,
        trial_sets: Sequence[Trials],
        align: str | None,
        fill_missing: bool,
        most_trials: int,
    ) -> None:
        self.model = model
        self.preprocessor = model.ensemble.preprocessor
        self.weights = voter_weights(model, name)
        self.voters = {key: model.ensemble.members[key] for key in self.weights}
        with self._computing():
            self.eeg, self.whiteners = _as_predicted(model, trial_sets, align, fill_missing, most_trials)
            inputs = self._inputs(*self._batch(torch.arange(_PROBE_TRIALS) % len(self.eeg)))
            responses = {key: response_of(voter, inputs[key]) for key, voter in self.voters.items()}
        self.without_gradient = {key: found for key, found in responses.items() if found is not Response.HAS_GRADIENT}
        self.scaled = [key for key in self.without_gradient if not reads_log_variances(self.voters[key])]

    def predictions_per_part(self) -> int:
        """Return how many predictions it takes to scale one part at one electrode, in one trial."""
        return sum(len(self.without_gradient[name].value) for name in self.scaled)

    @property
    def hertz(self) -> tuple[float, float]:
        """The lowest and the highest edge of the bands that the voters are given."""
        edges = []
        for voter in self.voters.values():
            spec = self.preprocessor.unfiltered_spec if voter.unfiltered else self.preprocessor.spec
            edges += [edge for band in voter.cut.output_spec(spec).bands for edge in band]
        return min(edges), max(edges)

    @contextmanager
    def _computing(self) -> Iterator[None]:
        with in_float32(), torch.inference_mode(False), torch.no_grad(), keeping_random_state(self.model):
            yield

    def _batch(self, index: Tensor) -> tuple[Tensor, Tensor]:
        device = self.model.ensemble.device
        return as_tensor(self.eeg[index], device), as_tensor(self.whiteners[index], device)

    def _inputs(self, eeg: Tensor, whiteners: Tensor) -> dict[str, Tensor]:
        """Return each voter's input, (trials, bands, rows, samples), as `Ensemble.decide` makes it."""
        banded, unfiltered = self.preprocessor.filter(eeg)
        aligned = {
            is_unfiltered: self.preprocessor.align(unfiltered if is_unfiltered else banded, whiteners)
            for is_unfiltered in {voter.unfiltered for voter in self.voters.values()}
        }
        return {key: voter.cut(aligned[voter.unfiltered]) for key, voter in self.voters.items()}

    def _parts(self, eeg: Tensor, divisions: Sequence[Parts]) -> Iterator[Tensor]:
        """Yield the parts of trials in volts, as the model references them, and without their offset and drift."""
        clean = self.preprocessor.clean(eeg) / self.preprocessor.gain
        clean = (clean - clean.mean(-1, keepdim=True)).cpu()  # not every device has an FFT
        for division in divisions:
            yield from (part.to(eeg.device) for part in division.of(clean))

    def _slopes_of(self, name: str, x: Tensor, parts: Tensor, whiteners: Tensor, groups: Groups) -> Tensor:
        """Return the slopes of a `scaled` voter's log-probabilities in one trial, as (classes, channels, parts).

        All before the voter is linear. So each part is filtered once, and reaches the voter's rows through the columns
        that the electrodes have in the reference and the alignment.

        x: (bands, rows, samples), the voter's input. parts: (parts, channels, samples). whiteners: the trial's.
        """
        voter = self.voters[name]
        n_parts, n_channels, _ = parts.shape
        banded, unfiltered = self.preprocessor.filter(parts)
        filtered = replace(voter.cut, rows=None)(unfiltered if voter.unfiltered else banded)
        reference = torch.eye(n_channels, device=x.device) - self.preprocessor.average / n_channels
        n_bands = 1 if voter.unfiltered else len(whiteners)
        columns = self.preprocessor.align(reference.expand(1, n_bands, -1, -1), whiteners)
        (columns,) = replace(voter.cut, samples=None)(columns)  # (bands, rows, channels)

        in_the_input = (part for group in groups for part in columns[..., group] @ filtered[:, :, group])
        of_groups = slopes_by_scaling(voter, self.without_gradient[name], x, in_the_input).unflatten(0, (-1, n_parts))
        slopes = x.new_zeros(n_channels, *of_groups.shape[1:])
        for group, of_group in zip(groups, of_groups, strict=True):
            slopes[group] = of_group / len(group)
        return slopes.permute(2, 0, 1)

    def _answer(self, name: str, x: Tensor) -> Tensor:
        """Return a voter's log-probabilities. If it is `scaled`, the gradient ends at them."""
        voter = self.voters[name]
        x = x.clone()  # a network may write into its input
        if name in self.scaled:
            with torch.no_grad():
                return log_probabilities(voter, x.detach()).requires_grad_()
        if name in self.without_gradient:
            return with_slopes_as_gradient(voter, x, self.without_gradient[name])
        return log_probabilities(voter, x)

    def _of_batch(self, index: Tensor, divisions: Sequence[Parts], groups: Groups) -> tuple[Tensor, Tensor, Tensor]:
        """Return the fields of a `Sensitivity`, with the parts of all divisions side by side.

        The gradient reaches the signal through the voters that have one. It stops at the answers of the others, from
        where the chain rule goes on with their slopes.
        """
        n_trials = len(index)
        eeg, whiteners = self._batch(index if n_trials > 1 else index[[0, 0]])  # a bare `squeeze()` may drop one trial
        with torch.enable_grad():
            inputs = self._inputs(eeg.requires_grad_(), whiteners)
            answers = {name: self._answer(name, x) for name, x in inputs.items()}
            votes = torch.stack([answers[name] + math.log(weight) for name, weight in self.weights.items()])
            odds = log_odds(votes.logsumexp(0))
            at_signal, *at_answers = _gradients(odds, [eeg, *(answers[name] for name in self.scaled)])

        products, powers = [], []
        for part in self._parts(eeg, divisions):
            products.append((at_signal * part[:, None]).sum(-1))
            powers.append(part.square().mean(-1))
        slopes = torch.stack(products, -1)
        for name, at_answer in zip(self.scaled, at_answers, strict=True):
            for trial in range(n_trials):
                parts = torch.cat(list(self._parts(eeg[[trial]], divisions)))
                of_voter = self._slopes_of(name, inputs[name][trial], parts, whiteners[trial], groups)
                slopes[trial] += torch.tensordot(at_answer[trial], of_voter, 1)
        log_amplitudes = (torch.stack(powers, -1) + _LEAST_POWER).log() / 2
        return slopes[:n_trials].cpu(), log_amplitudes[:n_trials].cpu(), odds[:n_trials].cpu()

    def measure(
        self, divisions: Sequence[Parts], most_trials: int | None = None, groups: Groups | None = None
    ) -> list[Sensitivity]:
        """Return the sensitivity to each division, in its trials or the first few. One that gives NaN is left out.

        groups: electrodes that a `scaled` voter takes together, to save time. They share their slope equally.
        """
        groups = groups or [[channel] for channel in range(self.eeg.shape[1])]
        batches = torch.arange(len(self.eeg))[:most_trials].split(2 if self.scaled else _BATCH_TRIALS)
        with self._computing():
            results = [self._of_batch(index, divisions, groups) for index in counted("Batches explained", batches)]
            slopes, log_amplitudes, odds = (torch.cat(field).double().numpy() for field in zip(*results, strict=True))
        kept = np.isfinite(slopes).all((1, 2, 3))
        if not kept.any():
            raise EegdlError(f"'{self.model.config.model}' gives NaN for these trials, so it cannot be explained.")
        bounds = pairwise(np.cumsum([0, *map(len, divisions)]))
        return [
            Sensitivity(slopes[kept, ..., start:stop], log_amplitudes[kept, :, start:stop], odds[kept])
            for start, stop in bounds
        ]
