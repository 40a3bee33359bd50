"""Finds the settings that a user gave and that will have no effect, each with the reason."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from eegdl.config.catalog import differences
from eegdl.config.request import Request, is_under
from eegdl.config.schema import Config
from eegdl.data.opening.name_pattern import BIDS_ONLY
from eegdl.data.readers import is_array_file
from eegdl.decoder.spec import SEVERAL_SUBJECTS, PoolUse
from eegdl.errors import listing
from eegdl.experiment.experiment import Entry, Experiment, most_subjects, most_trials
from eegdl.experiment.training_length import length_warnings
from eegdl.voters.unused import Unused, unused_by_voters


@dataclass(frozen=True)
class Circumstances:
    """One model within its experiment.

    idle_priors: those that cannot vote, by name, with the reason.
    """

    experiment: Experiment
    entry: Entry
    idle_priors: Mapping[str, str]


def _unused_by_command(command: str) -> Iterator[Unused]:
    if command != "evaluate":
        yield Unused(["evaluation"], "only evaluate cross-validates")
    if command != "tune":
        yield Unused(["tuning"], "only tune searches")


def _unused_in_reading(circumstances: Circumstances) -> Iterator[Unused]:
    task = circumstances.entry.task
    recordings = circumstances.experiment.dataset.recordings
    if not recordings:
        reason = "it is for reading files, and these trials come already read"
        yield Unused(["data.sfreq", "data.unit", "data.labels", "data.axes", "data.keep_rejected"], reason)
        if circumstances.entry.reading.data.names != BIDS_ONLY:  # which holds for those too
            yield Unused(["data.names"], reason)
        events = circumstances.entry.spec.config.data.events or {}
        if not set(task.trials.classes) <= set(events.values()):  # else the model keeps them, to read files later
            yield Unused(["data.events"], reason)
    elif not any(is_array_file(recording.path) for recording in recordings):
        yield Unused(["data.axes"], "these files state their axes")
    if task.test is None:
        yield Unused(["data.fill_missing"], "it fills in what the --test data lacks, and there is none")
    if task.pool is None or not circumstances.entry.uses_pool:
        yield Unused(["data.keep_namesakes"], "no pool is used")


def _unused_by_absent_voters(asked: Config, circumstances: Circumstances) -> Iterator[Unused]:
    """Yield the keys of voters that take no part. The key that takes a voter out has had its effect."""
    for name, voter in asked.voters.items():
        if name in circumstances.entry.spec.config.voters:
            continue
        if name in circumstances.idle_priors:
            reason = f"the prior cannot vote. {circumstances.idle_priors[name].rstrip('.')}"
            yield Unused([f"voters.{name}"], reason)
        elif not voter.weight:
            yield Unused(
                [f"voters.{name}"], "its weight of 0 leaves that voter out", still_used=[f"voters.{name}.weight"]
            )
        else:
            reason = f"that network takes part only with a pool, or with {SEVERAL_SUBJECTS} or more subjects"
            yield Unused([f"voters.{name}"], reason, still_used=[f"voters.{name}.needs_pool"])


def _overruled_by_init(request: Request, config: Config) -> Iterator[Unused]:
    """Yield the keys in which the `config` that runs differs from the request."""
    changed = differences(request.config.model_dump(mode="json"), config.model_dump(mode="json"))
    keys = [key for key in changed if key != "description"]
    keys += [key for key in request.given if any(is_under(leaf, key) for leaf in keys)]  # as a voter set to null
    yield Unused(keys, f"fine-tuning keeps the structure of the model that it starts from, {config.model}")


def _training_keys(networks: Iterable[str], settings: Sequence[str]) -> list[str]:
    """Return the dotted keys of these training settings, both the common ones and each network's own."""
    sections = ["training", *(f"voters.{name}.training" for name in networks)]
    return [f"{section}.{setting}" for section in sections for setting in settings]


def _unread_without_pool(circumstances: Circumstances) -> list[str]:
    """Return the settings of pretraining that nothing reads where there is no pool."""
    experiment = circumstances.experiment
    entry = circumstances.entry
    has_several_subjects = most_subjects(entry.task, experiment.splits) >= SEVERAL_SUBJECTS
    if not has_several_subjects or experiment.init is not None:
        return ["pretrain_steps", "pretrain_large_epochs", "pretrain_once"]
    # Here these settings decide whether, and for how many steps, the subjects stand in for a pool.
    if all(settings.pretrain_steps and not settings.has_fixed_steps for settings in entry.spec.training.values()):
        return ["pretrain_steps", "pretrain_large_epochs"]
    return []


def _unused_in_transfer(circumstances: Circumstances) -> Iterator[Unused]:
    """Yield the keys of `training` whose use depends on pretraining or fine-tuning."""
    entry = circumstances.entry
    spec = entry.spec
    has_init = circumstances.experiment.init is not None
    pretrains = entry.uses_pool and any(settings.pretrain_steps for settings in spec.training.values())

    def unused(settings: Sequence[str], reason: str) -> Unused:
        return Unused(_training_keys(spec.training, settings), reason)

    if entry.task.pool is None:
        yield unused(_unread_without_pool(circumstances), "there is no pool to pretrain on")
    if not has_init and not pretrains:
        yield unused(["finetune_lr", "finetune_share"], "nothing is fine-tuned without --pool or --init")
    if not has_init and spec.pool_use is PoolUse.IN_EACH_FIT:
        yield unused(["finetune_share"], "this model pretrains in each fit, and then takes all its steps")
    if has_init and not pretrains:
        yield unused(["lr"], "fine-tuning takes training.finetune_lr")
    if has_init and pretrains:
        yield unused(["pretrain_once"], "with --init, the pool enters the fit itself")


def _unused_without_network(request: Request, config: Config, command: str) -> Unused:
    still_used = ["training.device"]
    if command in ("evaluate", "tune"):  # they deal their fits out over the devices
        still_used.append("training.devices")
    if config.needs_labels:
        still_used += request.given_under("training.class_weights")
    return Unused(["training"], f"{config.model} has no network to train", still_used=still_used)


def _rules(request: Request, circumstances: Circumstances) -> Iterator[Unused]:
    """Yield every rule, in order: a key gets the reason of the first that names it."""
    experiment = circumstances.experiment
    entry = circumstances.entry
    config = entry.spec.config
    yield from _unused_by_command(experiment.command)
    yield from _unused_in_reading(circumstances)
    if experiment.init is not None:
        yield from _overruled_by_init(request, config)
    else:
        yield from _unused_by_absent_voters(request.config, circumstances)
    if not config.networks:
        yield _unused_without_network(request, config, experiment.command)
    yield from _unused_in_transfer(circumstances)
    in_each_fit = entry.spec.pool_use is PoolUse.IN_EACH_FIT
    yield from unused_by_voters(config, entry.task.trials, entry.uses_pool, in_each_fit, entry.own_networks)


def unused_keys(request: Request, circumstances: Circumstances) -> dict[str, str]:
    """Return the reason for each given key that has no effect."""
    reasons = dict.fromkeys(sorted(request.dropped), "no voter of this model takes it")
    for rule in _rules(request, circumstances):
        for key in sorted(request.given):
            if rule.covers(key):
                reasons.setdefault(key, rule.reason)
    return reasons


def _no_effect_warning(keys: list[str], reason: str, model: str) -> str:
    names = [f"--model {model}" if key == "model" else key for key in keys]
    verb = "has" if len(names) == 1 else "have"
    return f"{listing(names)} {verb} no effect: {reason}."


def unused_settings(request: Request, circumstances: Circumstances) -> list[str]:
    """Return the warnings: one for each reason, then those of an unused pool and of steps that are not kept to."""
    experiment = circumstances.experiment
    entry = circumstances.entry
    reasons = unused_keys(request, circumstances)
    keys_by_reason: dict[str, list[str]] = {}
    for key, reason in reasons.items():
        keys_by_reason.setdefault(reason, []).append(key)
    messages = [_no_effect_warning(keys, reason, request.config.model) for reason, keys in keys_by_reason.items()]

    pool = entry.task.pool
    if pool is not None and not entry.uses_pool:
        message = f"The pool has no effect: no voter of {entry.spec.config.model} learns from one"
        if experiment.init:
            message += " beside --init, unless it is a network that pretrains"
        messages.append(f"{message}.")

    n_pool = 0
    if pool and entry.uses_pool:
        n_pool = len(pool.trials)
    used_keys = request.given - set(reasons)
    return messages + length_warnings(entry.spec, used_keys, most_trials(entry.task, experiment.splits), n_pool)
