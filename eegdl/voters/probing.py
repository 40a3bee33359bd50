"""Tries a network on made-up trials, and names the mistakes that would spoil its training or its answers."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from eegdl.errors import EegdlError, listing, quietly
from eegdl.functional.autograd_graph import leaves_behind
from eegdl.models.logits import place_of_logits, tensors_in
from eegdl.models.voting_network import Separate
from eegdl.shortage import raise_if_shortage
from eegdl.training.modes import keeping_modes
from eegdl.training.seeding import keeping_python_and_numpy
from eegdl.voters.inputs import InputSpec

_TRIALS_WHEN_BUILT = 3
_TOLERANCE_OF_SPREAD = 1e-2  # answers are alike within this share of how much different trials' logits differ,
_TOLERANCE_OF_SIZE = 1e-4  # plus this share of the largest logit, for rounding
_FOR_LIBRARY_AUTHORS = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
_ABOUT_TORCHS_SPEED = ("Using padding='same' with even kernel", "enable_nested_tensor is True")


def probe_batch(shape: tuple[int, ...]) -> Tensor:
    """Return a made-up signal between -1 and 1 to try a network on. It draws no random numbers."""
    phases = torch.linspace(-9, 9e3, torch.Size(shape).numel())
    return phases.sin().view(shape)


def _concerns_the_user(warning: warnings.WarningMessage) -> bool:
    folders = Path(warning.filename).parts
    is_from_a_library = "site-packages" in folders or "dist-packages" in folders or warning.filename.startswith("<")
    if is_from_a_library and issubclass(warning.category, _FOR_LIBRARY_AUTHORS):
        return False
    return not str(warning.message).startswith(_ABOUT_TORCHS_SPEED)


@contextmanager
def collected_warnings(messages: list[str]) -> Iterator[None]:
    """Show no warning, and add to `messages` those that concern the user."""
    mne_logger = logging.getLogger("mne")  # braindecode warns through MNE, which is silent at a higher log level
    level = mne_logger.level
    is_silenced = level > logging.WARNING
    if is_silenced:
        mne_logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    finally:
        if is_silenced:
            mne_logger.setLevel(level)
    messages += [str(warning.message) for warning in caught if _concerns_the_user(warning)]


@contextmanager
def _naming_failures(name: str, situation: str, cure: str = "") -> Iterator[None]:
    try:
        yield
    except EegdlError as error:
        raise EegdlError(f"{name}, on {situation}: {error}") from error
    except Exception as error:
        raise_if_shortage(error, f"trying {name}")
        failure = f"{type(error).__name__}: {error}".rstrip(".")
        raise EegdlError(f"{name} fails on {situation}: {failure}. {cure}".strip()) from error


def _batch_in_words(x: Tensor) -> str:
    return f"a batch of shape {tuple(x.shape)} (trials, channels, samples)"


def _require_logits(logits: Tensor, x: Tensor, n_classes: int, name: str, situation: str, cure: str = "") -> None:
    shape = (len(x), n_classes)
    if logits.shape != shape:
        message = (
            f"{name} returns shape {tuple(logits.shape)} for {situation}, but must return logits of shape {shape}."
        )
        raise EegdlError(f"{message} {cure}".strip())
    if not logits.is_floating_point():
        raise EegdlError(
            f"{name} returns {logits.dtype} for {situation}, but must return logits. Leave out any argmax."
        )
    if not logits.isfinite().all():
        raise EegdlError(f"{name} returns NaN for {situation}. Does it need electrodes whose places are known?")


def _refuse_other_axes(network: nn.Module, name: str, x: Tensor, n_classes: int) -> None:
    """Raise, with the line that mends it, if the network gives logits once the axes of `x` are arranged otherwise."""
    arrangements = {
        "(trials, 1, channels, samples)": ("x.unsqueeze(1)", x.unsqueeze(1)),
        "(trials, channels, 1, samples)": ("x.unsqueeze(2)", x.unsqueeze(2)),
        "(trials, channels, samples, 1)": ("x.unsqueeze(3)", x.unsqueeze(3)),
        "(trials, 1, samples, channels)": ("x.transpose(1, 2).unsqueeze(1)", x.transpose(1, 2).unsqueeze(1)),
        "(trials, samples, channels)": ("x.transpose(1, 2)", x.transpose(1, 2)),
    }
    for axes, (code, arranged) in arrangements.items():
        shapes = []
        with suppress(Exception):
            shapes = [tensor.shape for tensor in tensors_in(network(arranged.contiguous())).values()]
        if (len(x), n_classes) in shapes:
            raise EegdlError(
                f"{name} fails on {_batch_in_words(x)}, but runs on the {arranged.dim()} axes {axes}. "
                f"Begin its forward with: x = {code}"
            )


@torch.no_grad()
def find_logits(network: Any, name: str, spec: InputSpec) -> str:
    """Run a new network, which gives its lazy layers their shapes, and return the place of the logits in its output.

    Raise unless it is a module that maps (trials, channels, samples) to finite logits (trials, classes).
    """
    if not isinstance(network, nn.Module):
        raise EegdlError(f"{name} gives a {type(network).__name__}, not a torch.nn.Module.")
    network.eval()
    x = probe_batch((_TRIALS_WHEN_BUILT, len(spec.channels), spec.n_samples))
    try:
        with _naming_failures(name, _batch_in_words(x)):
            output = network(x.clone())
    except EegdlError as error:
        raise_if_shortage(error, f"trying {name}")
        _refuse_other_axes(network, name, x, spec.n_classes)
        raise
    place = ""
    if not isinstance(output, Tensor):
        x = _varied_trials(spec)
        with _naming_failures(name, _batch_in_words(x)):
            output = network(x.clone())
            place = place_of_logits(output, len(x), spec.n_classes)
    _require_logits(tensors_in(output)[place], x, spec.n_classes, name, _batch_in_words(x))
    return place


def _varied_trials(spec: InputSpec) -> Tensor:
    """Return noise whose channels differ in power, never with as many trials as there are classes."""
    n_trials = 5 if spec.n_classes == 4 else 4
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(n_trials, len(spec.channels), spec.n_samples, generator=generator, dtype=torch.float32)
    scales = 0.3 + 1.5 * torch.rand(n_trials, len(spec.channels), 1, generator=generator, dtype=torch.float32)
    return scales * noise


@contextmanager
def _leaving_no_trace(network: nn.Module) -> Iterator[None]:
    """Put the network's weights, buffers and modes back afterwards, and the state of every random generator."""
    modules = network.modules()
    stores: list[dict[str, Any]] = [store for module in modules for store in (module._parameters, module._buffers)]
    kept = [
        (store, key, tensor, tensor.detach().clone())
        for store in stores
        for key, tensor in store.items()
        if tensor is not None and not nn.parameter.is_lazy(tensor)
    ]
    try:
        with keeping_modes(network), keeping_python_and_numpy(), torch.random.fork_rng(devices=[]):
            yield
    finally:
        for store, key, tensor, values in kept:
            tensor.data = values
            store[key] = tensor


def _logits(trunk: Separate, x: Tensor, name: str, situation: str, cure: str = "") -> Tensor:
    """Return the first copy's logits as training and prediction would get them, or raise."""
    with _naming_failures(name, situation, cure):
        logits = trunk.logits_of(trunk.networks[0], x.clone())
    _require_logits(logits, x, trunk.n_classes, name, situation, cure)
    return logits


def _are_probabilities(logits: Tensor) -> bool:
    return bool((logits >= 0).all() and ((logits.sum(1) - 1).abs() < 1e-4).all())


def _ends_twice_remark(name: str, ending: str) -> str:
    return (
        f"{name} ends in a {ending}, but must return logits. eegdl applies a softmax itself, so this network can never "
        f"be sure of a class. Remove the last {ending}."
    )


@torch.no_grad()
def _prediction_remarks(trunk: Separate, x: Tensor, name: str) -> list[str]:
    """Predict twice, in another order and one trial alone, and say where the answers differ."""
    trunk.eval()
    batch = _batch_in_words(x)
    logits = _logits(trunk, x, name, batch, "It must take any number of trials.")
    again = _logits(trunk, x, name, f"{batch}, the second time")
    reordered = _logits(trunk, x.roll(1, 0), name, batch).roll(-1, 0)
    cure = "Live, trials come singly. A bare squeeze() then drops the trials' axis: name one, as in squeeze(-1)."
    alone = _logits(trunk, x[-1:], name, "a batch of one trial", cure)

    spread = (logits - logits.mean(0)).abs().max()
    tolerance = _TOLERANCE_OF_SPREAD * spread + _TOLERANCE_OF_SIZE * logits.abs().max()
    remarks = []
    if _are_probabilities(logits):
        remarks.append(_ends_twice_remark(name, "softmax"))
    if (again - logits).abs().max() > _TOLERANCE_OF_SIZE * logits.abs().max():
        remarks.append(
            f"{name} gives different answers to the same trials in eval mode. Is dropout left on? Use nn.Dropout, or "
            "F.dropout(x, p, training=self.training). Add noise only if self.training, and keep no state between calls."
        )
    elif (reordered - logits).abs().max() > tolerance:
        remarks.append(
            f"{name} mixes the trials of a batch: an answer changes with their order, so its scores will not hold "
            "live. Give recurrent and attention layers batch_first=True, and check each view, reshape and dim."
        )
    elif (alone - logits[-1:]).abs().max() > tolerance:
        remarks.append(
            f"{name} mixes the trials of a batch: one trial alone gets another answer, so its scores will not hold "
            "live. Take no mean, spread or softmax over axis 0, give attention layers batch_first=True, let batch norm "
            "keep running statistics, and name the axis of each squeeze()."
        )
    return remarks


def _last_operation(logits: Tensor) -> str:
    """Return autograd's name for the last operation that did more than change their shape."""
    node: Any = logits.grad_fn
    while type(node).__name__.startswith(("View", "Reshape", "Squeeze")):
        node = node.next_functions[0][0]
    return type(node).__name__


def _weights_in(value: Any, depth: int = 3) -> list[Tensor]:
    """Return the weights that could learn in a module, a tensor, or plain containers of those up to `depth` deep."""
    if isinstance(value, nn.Module):
        return [weight for weight in value.parameters() if weight.requires_grad]
    if isinstance(value, Tensor):
        return [value] if value.requires_grad and value.is_leaf else []
    if isinstance(value, dict):
        value = list(value.values())
    if depth and isinstance(value, list | tuple | set):
        return [weight for part in value for weight in _weights_in(part, depth - 1)]
    return []


def _unregistered_weights(network: nn.Module) -> dict[Tensor, str]:
    """Return the weights that `network.parameters()` misses, each with the name of the attribute that holds it."""
    registered = set(network.parameters())
    holders = {}
    for path, module in network.named_modules():
        for attribute, value in vars(module).items():
            if attribute.startswith("_hparams"):  # Lightning's copy of the constructor's arguments
                continue
            for weight in _weights_in(value):
                if weight not in registered and attribute != "_modules":
                    holders[weight] = f"{path}.{attribute}".lstrip(".")
    return holders


def _unregistered_remark(name: str, holders: list[str]) -> str:
    return (
        f"{name} keeps weights in {listing(dict.fromkeys(holders))}, where torch does not register them, so they are "
        "not trained or saved. Use nn.ModuleList or nn.ModuleDict for layers, and nn.Parameter or nn.ParameterList for "
        "tensors. If they are meant to stay as they are, call requires_grad_(False) on them."
    )


@torch.enable_grad()
def _training_remarks(trunk: Separate, x: Tensor, name: str, unregistered: dict[Tensor, str]) -> list[str]:
    """Go forward and backward in training mode. Raise if the weights that give the logits could not learn."""
    weights = set(trunk.train().parameters())
    situation = f"{_batch_in_words(x)} in training mode"
    logits = _logits(trunk, x, name, situation)
    leaves = leaves_behind(logits)

    holders = [unregistered[leaf] for leaf in leaves if leaf in unregistered]
    if holders:
        raise EegdlError(_unregistered_remark(name, holders))
    if any(isinstance(leaf, nn.Parameter) and leaf not in weights for leaf in leaves):
        raise EegdlError(
            f"{name} uses weights that are not among its parameters(), so they are not trained or saved. Make each "
            "layer in __init__ and not in forward, and keep it as an attribute or in an nn.ModuleList."
        )
    if leaves:
        cure = "Its gradient cannot be computed. If a tensor is changed in place, write x = x + y for x += y."
        with _naming_failures(name, situation, cure):
            torch.autograd.grad(logits.sum(), leaves, allow_unused=True)
    elif any(weight.requires_grad for weight in weights):
        raise EegdlError(
            f"No gradient leads from the logits of {name} to its weights, so it cannot learn. Look in its forward for "
            "detach(), .data, no_grad, torch.tensor(...) or NumPy."
        )

    if _are_probabilities(logits):
        return [_ends_twice_remark(name, "softmax")]
    if _last_operation(logits).startswith("Sigmoid"):
        return [_ends_twice_remark(name, "sigmoid")]
    return []


def probe(trunk: Separate, name: str, spec: InputSpec) -> list[str]:
    """Try the first copy as training and prediction will use it. Raise what cannot work, and return what to warn of.

    That takes five passes, so it is done once before training, and not for each fold or when a model is opened.
    """
    network = trunk.networks[0]
    x = _varied_trials(spec)
    unregistered = _unregistered_weights(network)
    remarks = []
    with _leaving_no_trace(trunk):
        remarks += _prediction_remarks(trunk, x, name)
        if not hasattr(network, "training_step"):  # which decides itself what runs in training, and what learns
            with quietly():  # training itself passes these warnings on
                remarks += _training_remarks(trunk, x, name, unregistered)
    if unregistered:
        remarks.append(_unregistered_remark(name, list(unregistered.values())))
    return remarks
