"""Finds the settings that a model's voters do not read, because of its other settings or the shape of its trials."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch

from eegdl import usercode
from eegdl.config.request import is_under
from eegdl.config.schema import Config
from eegdl.config.training import Training
from eegdl.config.voters import Classical, Covariance, Network
from eegdl.data.electrodes.channels import focused_channels
from eegdl.data.trials import Trials
from eegdl.training.own_hooks import defines
from eegdl.training.recipe import find_loss, find_optimizer
from eegdl.voters.covariance import most_lags
from eegdl.voters.modules import find_module
from eegdl.voters.spatial import allowed_filters

OwnNetworks = Mapping[str, torch.nn.Module]  # by their voters' names, those with training code of their own
_OVERRIDDEN_KEYS = {
    "training_step": ("loss", "label_smoothing", "compile"),
    "configure_optimizers": ("optimizer", "lr", "finetune_lr", "weight_decay", "schedule"),
}


class Unused(NamedTuple):
    """Settings that have no effect, and the reason to show a user who gave one.

    keys: dotted keys or whole sections. still_used: those among them that are used after all.
    """

    keys: Sequence[str]
    reason: str
    still_used: Sequence[str] = ()

    def covers(self, key: str) -> bool:
        """Return whether this dotted key is among the unused ones."""
        return any(is_under(key, section) for section in self.keys) and key not in self.still_used


def _unread_in_training(settings: Training, has_pool: bool) -> dict[str, str]:
    """Return the keys of one network's `training` that nothing reads, each with the reason."""
    reasons = {}
    set_by_epochs = "training.epochs sets the length of training"
    if settings.epochs:
        for key in ("steps", "large_epochs", "finetune_share"):
            reasons[key] = set_by_epochs
    if not settings.augment:
        reasons["segments"] = "with training.augment at 0, no trial is recombined"

    # A loss or an optimiser gets those arguments from `training` that it takes, and that its own options do not give.
    loss_arguments = set(usercode.arguments_of(find_loss(settings))) - set(settings.loss.options)
    if "label_smoothing" not in loss_arguments:
        reasons["label_smoothing"] = f"the loss {usercode.without_mark(settings.loss.name)} does not take it from there"
    optimizer_arguments = set(usercode.arguments_of(find_optimizer(settings))) - set(settings.optimizer.options)
    for key, argument in {"lr": "lr", "finetune_lr": "lr", "weight_decay": "weight_decay"}.items():
        if argument not in optimizer_arguments:
            reasons[key] = f"the optimiser {usercode.without_mark(settings.optimizer.name)} does not take it from there"

    if settings.epochs and not has_pool:
        reasons["most_epochs"] = set_by_epochs
    return reasons


def _overridden_by(own: torch.nn.Module | None) -> dict[str, str]:
    """Return the keys of `training` that a network's own code overrides, each with the reason."""
    reasons: dict[str, str] = {}
    for method, keys in _OVERRIDDEN_KEYS.items():
        if own is not None and defines(own, method):
            reasons |= dict.fromkeys(keys, f"{type(own).__name__}.{method} decides that")
    return reasons


def unread_keys(settings: Training, has_pool: bool, own: torch.nn.Module | None) -> dict[str, str]:
    """Return the keys of one network's `training` that have no effect, each with the reason.

    own: the network, if it has training code of its own.
    """
    return _unread_in_training(settings, has_pool) | _overridden_by(own)


def _of_training(config: Config, has_pool: bool, own_networks: OwnNetworks) -> Iterator[Unused]:
    """Yield each network's unused keys, and those of the shared `training` that are unused for every network."""
    reasons_by_network = []
    for name, network in config.networks.items():
        reasons = unread_keys(config.training_of(network), has_pool, own_networks.get(name))
        for key, reason in reasons.items():
            yield Unused([f"voters.{name}.training.{key}"], reason)
        overridden = dict.fromkeys(network.training, "every network has a value of its own")
        reasons_by_network.append(reasons | overridden)
    if not reasons_by_network:
        return
    for key, reason in reasons_by_network[0].items():
        if all(key in reasons for reasons in reasons_by_network):
            yield Unused([f"training.{key}"], reason)


def _of_csp(config: Config, n_rows: int, n_classes: int, pool_in_each_fit: bool) -> Iterator[Unused]:
    csp_voters = {}
    for name, voter in config.voters.items():
        if isinstance(voter, Network | Classical) and voter.uses_csp:
            csp_voters[name] = voter
        else:
            yield Unused([f"voters.{name}.csp", f"voters.{name}.learn_spatial"], "that voter has no CSP filters")
    if not csp_voters:
        yield Unused(["csp"], f"no voter of {config.model} has CSP filters")
        return

    if not pool_in_each_fit:
        keys = ["csp.betas", "csp.quality"]
        for name in csp_voters:
            keys += [f"voters.{name}.csp.betas", f"voters.{name}.csp.quality"]
        yield Unused(keys, "it is for a pool that enters each fit's CSP, and none does")
    overridden_by_all = set.intersection(*(set(voter.csp) for voter in csp_voters.values()))
    for key in overridden_by_all:
        yield Unused([f"csp.{key}"], "every voter has a value of its own")

    csp = config.csp
    n_allowed = allowed_filters(csp, n_classes)
    if csp.filters > n_allowed:
        yield Unused(["csp.filters"], f"csp.most_rows={csp.most_rows} allows only {n_allowed}")
    if csp.filters > n_rows:
        yield Unused(["csp.filters"], f"{n_rows} channels give no more than {n_rows} filters")


def _of_classical(name: str, voter: Classical) -> Iterator[Unused]:
    prefix = f"voters.{name}"
    if voter.features == "csp":
        yield Unused([f"{prefix}.formula"], "its features are CSP's log-variances")
        if not voter.spatial:
            yield Unused([f"{prefix}.spatial"], "its features are CSP's log-variances")
    if voter.features == "signal":
        yield Unused([f"{prefix}.formula.window"], "its features are samples, and no formula's coefficients")
    if not voter.formula.pools:
        yield Unused([f"{prefix}.formula.pooling"], "formula.pools names no pooling layer")


def _of_covariance(name: str, voter: Covariance, n_rows: int) -> Unused:
    if voter.sees and voter.sees.channels:
        n_rows = len(voter.sees.channels)
    n_lags = most_lags(n_rows)
    capped = [f"voters.{name}.views.{index}.lags" for index, view in enumerate(voter.views) if view.lags > n_lags]
    return Unused(capped, f"{n_rows} channels allow only {n_lags}")


def _of_each_voter(config: Config, n_rows: int) -> Iterator[Unused]:
    for name, voter in config.voters.items():
        prefix = f"voters.{name}"
        if len(config.voters) == 1:
            yield Unused([f"{prefix}.weight", f"{prefix}.half_trials"], "it is the only voter")
        if getattr(voter, "bands", None) == "none":
            yield Unused([f"{prefix}.sees.bands"], "that voter takes the unfiltered signal")
        if voter.kind == "classical":
            yield from _of_classical(name, voter)
        if voter.kind == "network" and isinstance(find_module(voter.module), torch.nn.Module):
            yield Unused([f"{prefix}.options"], "that network was given already built")
        if voter.kind == "covariance":
            yield _of_covariance(name, voter, n_rows)


def unused_by_voters(
    config: Config, trials: Trials, has_pool: bool, pool_in_each_fit: bool, own_networks: OwnNetworks
) -> Iterator[Unused]:
    """Yield the settings that have no effect on this model, whether the user gave them or not.

    config: with only the voters that take part. has_pool: whether the model learns from one, in any way.
    """
    channels = config.needs or trials.channels
    in_focus = focused_channels(channels, config.focus)
    if config.electrodes:
        n_rows = len(config.electrodes)
    else:
        n_rows = min(len(in_focus), config.select.channels or len(channels))
    if not config.select.channels and not config.select.bands:
        keys = ["select.optimizer", "select.members", "select.generations"]
        yield Unused(keys, "neither select.channels nor select.bands asks for a search")
    if config.focus == "motor" and config.electrodes:
        yield Unused(["focus"], "`electrodes` names the rows")
    if config.focus == "motor" and len(in_focus) == len(channels):
        yield Unused(["focus"], "it narrows only dense caps whose sensorimotor electrodes are known by name")
    if config.cleaning.sway and not config.removed_sway:
        yield Unused(["cleaning.sway"], "a band of the filter bank starts below it")
    yield from _of_training(config, has_pool, own_networks)
    own_steps = [name for name, own in own_networks.items() if defines(own, "training_step")]
    yield Unused([f"voters.{name}.training.class_weights" for name in own_steps], "its training_step makes the loss")
    if len(own_steps) == len(config.voters):
        yield Unused(["training.class_weights"], "the network's training_step makes the loss")
    yield from _of_csp(config, n_rows, len(trials.classes), pool_in_each_fit)
    yield from _of_each_voter(config, n_rows)
