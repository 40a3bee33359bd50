"""Looks into a fitted model's networks: what they get, and what their layers make of it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from eegdl.arrays import Array
from eegdl.data.trials import Trials
from eegdl.decoder.model import Model, as_tensor, in_float32
from eegdl.errors import EegdlError, listing, suggestion
from eegdl.functional.autograd_graph import operations_behind
from eegdl.online.predictor import StagedPredictor
from eegdl.voters.modules import networks_in
from eegdl.voters.network import NetworkVoter
from eegdl.voters.pretrained import PretrainedVoter


def network_voter(model: Model, name: str | None) -> NetworkVoter:
    """Return the network voter of that name; without a name, the only one."""
    voters = {key: voter for key, voter in model.ensemble.members.items() if isinstance(voter, NetworkVoter)}
    if not voters:
        raise EegdlError(f"'{model.config.model}' has no network. Its voters are {listing(model.ensemble.members)}.")
    if name is None and len(voters) > 1:
        raise EegdlError(f"'{model.config.model}' has several networks. Give one as `name`: {listing(voters)}.")
    if name is None:
        return next(iter(voters.values()))
    if name not in voters:
        raise EegdlError(f"'{model.config.model}' has no network '{name}'. {suggestion(str(name), voters)}")
    return voters[name]


def network_of(voter: NetworkVoter) -> nn.Module:
    """Return the module from the voter's rows to its logits. Several copies of a network are one module."""
    networks = networks_in(voter.trunk)
    if isinstance(voter, PretrainedVoter):
        whole = nn.Sequential()
        whole.add_module("backbone", voter.backbone)
        whole.add_module("head", networks[0])
        whole.training = False
        return whole
    return networks[0] if len(networks) == 1 else voter.trunk


@dataclass(frozen=True)
class _Tap:
    """A place in a network at which values are read: a layer's input or its output. name: for errors."""

    layer: nn.Module
    name: str
    is_input: bool

    def calls(self, voter: NetworkVoter, x: Tensor) -> list[Tensor]:
        """Run the voter on aligned trials, and return what passes here, once for each call of the layer."""
        passed = []

        def keep(values: Any) -> None:
            tensor = next(_tensors_in(values), None)
            if tensor is not None:
                passed.append(tensor.clone())  # a later layer may write into it

        if self.is_input:
            hook = self.layer.register_forward_pre_hook(lambda _, *inputs: keep(inputs), with_kwargs=True)
        else:
            hook = self.layer.register_forward_hook(lambda _, __, output: keep(output))
        with hook:
            voter.logits(x)
        return passed

    def read(self, voter: NetworkVoter, x: Tensor) -> Tensor:
        passed = self.calls(voter, x)
        if len(passed) != 1:
            raise EegdlError(
                f"In prediction, the layer '{self.name}' gives a tensor {len(passed)} times, not once. "
                "Name another as `layer`."
            )
        return passed[0]

    def trial_axis(self, voter: NetworkVoter, x: Tensor) -> int:
        """Return the axis that grows with the batch. A recurrent layer may have time first."""
        of_two, of_three = (self.read(voter, x[[0] * count]).shape for count in (2, 3))
        growing = [axis for axis, (two, three) in enumerate(zip(of_two, of_three, strict=True)) if two != three]
        if len(growing) != 1:
            raise EegdlError(f"The layer '{self.name}' gives no features for each trial. Name another as `layer`.")
        return growing[0]


def _tensors_in(values: Any) -> Iterator[Tensor]:
    if isinstance(values, Tensor):
        yield values
    elif isinstance(values, dict):
        yield from _tensors_in(list(values.values()))
    elif isinstance(values, list | tuple):
        for value in values:
            yield from _tensors_in(value)


def _weighted_layers(network: nn.Module) -> dict[nn.Module, str]:
    """Return the innermost parts that hold a matrix or a kernel, with their names. Norms and activations hold none."""
    parts = {
        name: part
        for name, part in network.named_modules()
        if name and "parametrizations" not in name and any(weight.ndim > 1 for weight in part.parameters())
    }
    return {part: name for name, part in parts.items() if not any(other.startswith(f"{name}.") for other in parts)}


def _last_layers(voter: NetworkVoter, network: nn.Module, x: Tensor) -> list[_Tap]:
    """Return the inputs of the last layers with weights that the logits come from.

    There is usually one, but ATCNet has one for each window. A second head, whose output is not the logits, is none.
    """
    layers = _weighted_layers(network)
    calls: list[tuple[nn.Module, Any, torch.Size]] = []

    def note(layer: nn.Module, _: Any, output: Any) -> None:
        for tensor in _tensors_in(output):
            calls.append((layer, tensor.grad_fn, tensor.shape))

    with ExitStack() as hooks, torch.inference_mode(False), torch.enable_grad():
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(note))
        logits = voter.logits(x[[0, 0]].requires_grad_().clone())
    behind_the_logits = operations_behind(logits, ends={operation for _, operation, _ in calls})
    for n_outputs in (voter.spec.n_classes, 1):  # two classes may share one output
        last = [layer for layer, operation, shape in calls if operation in behind_the_logits and n_outputs in shape[1:]]
        if last:
            return [_Tap(layer, layers[layer], is_input=True) for layer in last]
    names = [name for name, _ in network_of(voter).named_modules() if name]
    raise EegdlError(f"No last layer of this network gives its logits. Name one as `layer`: {listing(names, 30)}.")


class Batch(NamedTuple):
    """Trials as a model votes on them.

    eeg: (trials, channels, samples) in volts, filled in. banded, unfiltered: what the preprocessor makes of that.
    whiteners: (trials, bands, channels, channels), their alignment.
    """

    eeg: np.ndarray
    banded: Tensor
    unfiltered: Tensor
    whiteners: Tensor


class _Observer(StagedPredictor):
    """Checks and aligns trials as `model` does, and hands them to `observe` where the model would vote.

    In place of the first class's probability it answers each trial's number among those observed, from 1.
    """

    def __init__(self, model: Model, observe: Callable[[Batch], None]) -> None:
        self.model = model
        self.info = model.info
        self.observe = observe
        self.n_observed = 0

    def filter(self, eeg: np.ndarray) -> tuple[np.ndarray, tuple[Tensor, Tensor]]:
        return eeg, self.model.filter(eeg)

    def covariances(self, filtered: tuple[np.ndarray, tuple[Tensor, Tensor]]) -> Array:
        return self.model.covariances(filtered[1])

    def vote(self, filtered: tuple[np.ndarray, tuple[Tensor, Tensor]], whiteners: Array) -> np.ndarray:
        eeg, (banded, unfiltered) = filtered
        of_each_trial = as_tensor(whiteners, self.model.ensemble.device).expand(len(eeg), -1, -1, -1)
        self.observe(Batch(eeg, banded, unfiltered, of_each_trial))
        answers = np.zeros((len(eeg), len(self.info.signal.classes)))
        answers[:, 0] = self.n_observed + 1 + np.arange(len(eeg))
        self.n_observed += len(eeg)
        return answers


@in_float32()
@torch.no_grad()
def observe_prediction(
    model: Model, trials: Trials, align: str | None, fill_missing: bool, observe: Callable[[Batch], None]
) -> np.ndarray:
    """Give `observe` each batch that the model would vote on, session by session.

    Return each trial's number among those observed, from 1. One that gets no answer has 0.
    """
    return _Observer(model, observe).predict_proba(trials, align, fill_missing)[:, 0].astype(int)


def _of_each_trial(
    model: Model,
    voter: NetworkVoter,
    read: Callable[[Tensor], Tensor],
    trials: Trials,
    align: str | None,
    fill_missing: bool,
) -> Tensor:
    """Return what `read` makes of one voter's input, in the trials' order. A trial that gets no answer has NaN."""
    values = []

    def observe(batch: Batch) -> None:
        x = batch.unfiltered if voter.unfiltered else batch.banded
        x = voter.cut(model.ensemble.preprocessor.align(x, batch.whiteners))
        at_least_two = x if len(x) > 1 else x[[0, 0]]  # of one trial, a bare `squeeze()` would drop the axis
        values.append(read(at_least_two)[: len(x)])

    numbers = observe_prediction(model, trials, align, fill_missing, observe)
    if not values:
        raise EegdlError("No trial reaches the network. `failed_electrodes` says what is wrong with each.")
    of_no_answer = torch.full_like(values[0][:1], torch.nan)
    return torch.cat([of_no_answer, *values])[torch.from_numpy(numbers)]


def network_input(model: Model, name: str | None, trials: Trials, align: str | None, fill_missing: bool) -> Tensor:
    """Return what `network_of` that voter gets when the model predicts these trials."""
    voter = network_voter(model, name)
    first_part = voter.backbone if isinstance(voter, PretrainedVoter) else network_of(voter)
    tap = _Tap(first_part, "", is_input=True)
    return _of_each_trial(model, voter, lambda x: tap.calls(voter, x)[0], trials, align, fill_missing)


def embed(
    model: Model, name: str | None, layer: str | None, trials: Trials, align: str | None, fill_missing: bool
) -> np.ndarray:
    """Return (trials, features): the output of `layer`, or else the input of each copy's last layer."""
    voter = network_voter(model, name)
    layers = {key: part for key, part in network_of(voter).named_modules(remove_duplicate=False) if key}
    if layer is not None and layer not in layers:
        raise EegdlError(f"The network has no layer '{layer}'. {suggestion(str(layer), layers)}")
    trial_axes: dict[_Tap, int] = {}

    def features(x: Tensor) -> Tensor:
        if not trial_axes:
            if layer is None:
                taps = [tap for network in networks_in(voter.trunk) for tap in _last_layers(voter, network, x)]
            else:
                taps = [_Tap(layers[layer], layer, is_input=False)]
            trial_axes.update({tap: tap.trial_axis(voter, x) for tap in taps})
        parts = [tap.read(voter, x).movedim(axis, 0).reshape(len(x), -1) for tap, axis in trial_axes.items()]
        return torch.cat(parts, 1).float().cpu()

    return _of_each_trial(model, voter, features, trials, align, fill_missing).numpy()
