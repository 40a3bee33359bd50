"""The settings that a model's voters do not read, because of its other settings or the shape of its trials."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from eegdl import usercode
from eegdl.config.request import is_under
from eegdl.config.schema import Config
from eegdl.config.training import Training
from eegdl.config.voters import Classical, Network
from eegdl.data.electrodes.channels import focused_channels
from eegdl.data.trials import Trials
from eegdl.functional.csp import n_problems
from eegdl.training.recipe import find_loss, find_optimizer
from eegdl.voters.covariance import most_lags
from eegdl.voters.modules import find_module


class Unused(NamedTuple):
    """keys: dotted keys or whole sections. but: those among them that are used after all."""

    keys: Sequence[str]
    reason: str
    but: Sequence[str] = ()

    def names(self, key: str) -> bool:
        return any(is_under(key, section) for section in self.keys) and key not in self.but


def _unread_in_training(settings: Training) -> dict[str, str]:
    reasons = {}
    if settings.epochs:
        reasons = dict.fromkeys(
            ("steps", "large_epochs", "finetune_share"), "training.epochs sets the length of training"
        )
    if not settings.augment:
        reasons["segments"] = "with training.augment at 0, no trial is recombined"
    if "label_smoothing" not in set(usercode.arguments_of(find_loss(settings))) - set(settings.loss.options):
        reasons["label_smoothing"] = f"the loss {usercode.without_mark(settings.loss.name)} does not take it from there"
    taken = set(usercode.arguments_of(find_optimizer(settings))) - set(settings.optimizer.options)
    for key, argument in {"lr": "lr", "finetune_lr": "lr", "weight_decay": "weight_decay"}.items():
        if argument not in taken:
            reasons[key] = f"the optimiser {usercode.without_mark(settings.optimizer.name)} does not take it from there"
    return reasons


def _of_training(config: Config, has_pool: bool) -> Iterator[Unused]:
    """A key of `training` is unused if it is so for every network."""
    unread = []
    for name, network in config.networks.items():
        settings = config.training_of(network)
        reasons = _unread_in_training(settings)
        if settings.epochs and not has_pool:
            reasons["most_epochs"] = reasons["steps"]
        yield from (Unused([f"voters.{name}.training.{key}"], reason) for key, reason in reasons.items())
        unread.append(reasons | dict.fromkeys(network.training, "every network has a value of its own"))
    for key, reason in unread[0].items() if unread else ():
        if all(key in reasons for reasons in unread):
            yield Unused([f"training.{key}"], reason)


def _of_csp(config: Config, n_rows: int, n_classes: int, pool_in_each_fit: bool) -> Iterator[Unused]:
    users = {}
    for name, voter in config.voters.items():
        if isinstance(voter, Network | Classical) and voter.uses_csp:
            users[name] = voter
        else:
            yield Unused([f"voters.{name}.csp", f"voters.{name}.learn_spatial"], "that voter has no CSP filters")
    if not users:
        yield Unused(["csp"], f"no voter of {config.model} has CSP filters")
        return
    sections = ["csp", *(f"voters.{name}.csp" for name in users)]
    if not pool_in_each_fit:
        keys = [f"{section}.{key}" for section in sections for key in ("betas", "quality")]
        yield Unused(keys, "it is for a pool that enters each fit's CSP, and none does")
    for key in set.intersection(*(set(voter.csp) for voter in users.values())):
        yield Unused([f"csp.{key}"], "every voter has a value of its own")
    csp = config.csp
    if csp.most_rows and csp.filters > (allowed := max(1, csp.most_rows // n_problems(n_classes))):
        yield Unused(["csp.filters"], f"csp.most_rows={csp.most_rows} allows only {allowed}")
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
            rows = len(voter.sees.channels) if voter.sees and voter.sees.channels else n_rows
            capped = [f"{prefix}.views.{k}.lags" for k, view in enumerate(voter.views) if view.lags > most_lags(rows)]
            yield Unused(capped, f"{rows} channels allow only {most_lags(rows)}")


def unused_by_voters(config: Config, trials: Trials, has_pool: bool, pool_in_each_fit: bool) -> Iterator[Unused]:
    """config: with only the voters that take part. has_pool: whether the model learns from one, in any way."""
    channels = config.needs or trials.channels
    in_focus = focused_channels(channels, config.focus)
    n_rows = (
        len(config.electrodes) if config.electrodes else min(len(in_focus), config.select.channels or len(channels))
    )
    if not config.select.channels and not config.select.bands:
        keys = ["select.optimizer", "select.members", "select.generations"]
        yield Unused(keys, "neither select.channels nor select.bands asks for a search")
    if config.focus == "motor" and config.electrodes:
        yield Unused(["focus"], "`electrodes` names the rows")
    if config.focus == "motor" and len(in_focus) == len(channels):
        yield Unused(["focus"], "it narrows only dense caps whose sensorimotor electrodes are known by name")
    if config.cleaning.sway and not config.removed_sway:
        yield Unused(["cleaning.sway"], "a band of the filter bank starts below it")
    yield from _of_training(config, has_pool)
    yield from _of_csp(config, n_rows, len(trials.classes), pool_in_each_fit)
    yield from _of_each_voter(config, n_rows)
