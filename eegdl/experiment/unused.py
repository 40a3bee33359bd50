"""The settings that a user gave and that will have no effect, each with the reason."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from eegdl.config.catalog import differences
from eegdl.config.request import Request, is_under
from eegdl.config.schema import Config
from eegdl.data.readers import is_array_file
from eegdl.decoder.spec import SEVERAL_SUBJECTS, PoolUse
from eegdl.errors import listing
from eegdl.experiment.experiment import Entry, Experiment, most_subjects
from eegdl.experiment.training_length import length_warnings
from eegdl.voters.unused import Unused, unused_by_voters


@dataclass(frozen=True)
class Circumstances:
    """One model within its experiment. idle_priors: those that cannot vote, by name, with the reason."""

    experiment: Experiment
    entry: Entry
    idle_priors: Mapping[str, str]


def _of_other_commands(command: str) -> Iterator[Unused]:
    if command != "evaluate":
        yield Unused(["evaluation"], "only evaluate cross-validates")
    if command != "tune":
        yield Unused(["tuning"], "only tune searches")


def _of_reading(circumstances: Circumstances) -> Iterator[Unused]:
    task = circumstances.entry.task
    recordings = circumstances.experiment.dataset.recordings
    if not recordings:
        reason = "it is for reading files, and these trials come already read"
        yield Unused(["data.sfreq", "data.unit", "data.labels", "data.axes", "data.keep_rejected"], reason)
        events = circumstances.entry.spec.config.data.events or {}
        if not set(task.trials.classes) <= set(events.values()):  # else the model keeps them, to read files later
            yield Unused(["data.events"], reason)
    elif not any(is_array_file(recording.path) for recording in recordings):
        yield Unused(["data.axes"], "these files state their axes")
    if task.test is None:
        yield Unused(["data.fill_missing"], "it fills in what the --test data lacks, and there is none")
    if task.pool is None or not circumstances.entry.uses_pool:
        yield Unused(["data.keep_namesakes"], "no pool is used")


def _of_absent_voters(asked: Config, circumstances: Circumstances) -> Iterator[Unused]:
    """The weight of 0 that takes a voter out has had its effect."""
    for name, voter in asked.voters.items():
        if name in circumstances.entry.spec.config.voters:
            continue
        if name in circumstances.idle_priors:
            reason = f"the prior cannot vote. {circumstances.idle_priors[name].rstrip('.')}"
            yield Unused([f"voters.{name}"], reason)
        elif not voter.weight:
            yield Unused([f"voters.{name}"], "its weight of 0 leaves that voter out", but=[f"voters.{name}.weight"])
        else:
            reason = f"that network takes part only with a pool, or with {SEVERAL_SUBJECTS} or more subjects"
            yield Unused([f"voters.{name}"], reason, but=[f"voters.{name}.needs_pool"])


def _overruled_by_init(request: Request, config: Config) -> Iterator[Unused]:
    changed = differences(request.config.model_dump(mode="json"), config.model_dump(mode="json"))
    keys = [key for key in changed if key != "description"]
    keys += [key for key in request.given if any(is_under(leaf, key) for leaf in keys)]  # as a voter set to null
    yield Unused(keys, f"fine-tuning keeps the structure of the model that it starts from, {config.model}")


def _of_the_start(circumstances: Circumstances) -> Iterator[Unused]:
    """Keys of `training` that only pretraining or fine-tuning reads. Each is also a key of a network's own."""
    experiment = circumstances.experiment
    entry = circumstances.entry
    spec = entry.spec
    has_init = experiment.init is not None
    pretrains = entry.uses_pool and any(settings.pretrain_steps for settings in spec.training.values())
    several = most_subjects(entry.task, experiment.splits) >= SEVERAL_SUBJECTS

    def everywhere(*keys: str) -> list[str]:
        return [
            f"{part}training.{key}" for part in ("", *(f"voters.{name}." for name in spec.training)) for key in keys
        ]

    if entry.task.pool is None:
        unread = ["pretrain_steps", "pretrain_large_epochs", "pretrain_once"]
        if several and not has_init:  # these decide whether the subjects stand in for a pool
            grows = all(way.pretrain_steps and not way.has_fixed_steps for way in spec.training.values())
            unread = ["pretrain_steps", "pretrain_large_epochs"] if grows else []
        yield Unused(everywhere(*unread), "there is no pool to pretrain on")
    if not has_init and not pretrains:
        yield Unused(everywhere("finetune_lr", "finetune_share"), "nothing is fine-tuned without --pool or --init")
    if not has_init and spec.pool_use is PoolUse.IN_EACH_FIT:
        yield Unused(everywhere("finetune_share"), "this model pretrains in each fit, and then takes all its steps")
    if has_init and not pretrains:
        yield Unused(everywhere("lr"), "fine-tuning takes training.finetune_lr")
    if has_init and pretrains:
        yield Unused(everywhere("pretrain_once"), "with --init, the pool enters the fit itself")


def _rules(request: Request, circumstances: Circumstances) -> Iterator[Unused]:
    """A key gets the reason of the first rule that names it."""
    experiment = circumstances.experiment
    entry = circumstances.entry
    config = entry.spec.config
    yield from _of_other_commands(experiment.command)
    yield from _of_reading(circumstances)
    if experiment.init is not None:
        yield from _overruled_by_init(request, config)
    else:
        yield from _of_absent_voters(request.config, circumstances)
    if not config.networks:
        deals_out_fits = experiment.command in ("evaluate", "tune")
        used = ["training.device"]
        if deals_out_fits:
            used.append("training.devices")
        if config.needs_labels:
            used += request.given_under("training.class_weights")
        yield Unused(["training"], f"{config.model} has no network to train", but=used)
    yield from _of_the_start(circumstances)
    in_each_fit = entry.spec.pool_use is PoolUse.IN_EACH_FIT
    yield from unused_by_voters(config, entry.task.trials, entry.uses_pool, in_each_fit)


def unused_keys(request: Request, circumstances: Circumstances) -> dict[str, str]:
    """Return the reason for each given key that has no effect."""
    reasons = dict.fromkeys(sorted(request.dropped), "no voter of this model takes it")
    for rule in _rules(request, circumstances):
        for key in sorted(request.given):
            if rule.names(key):
                reasons.setdefault(key, rule.reason)
    return reasons


def unused_settings(request: Request, circumstances: Circumstances) -> list[str]:
    """Return a warning for each reason."""
    experiment = circumstances.experiment
    entry = circumstances.entry
    reasons = unused_keys(request, circumstances)
    messages = []
    for reason in dict.fromkeys(reasons.values()):
        keys = [
            key if key != "model" else f"--model {request.config.model}" for key in reasons if reasons[key] == reason
        ]
        messages.append(f"{listing(keys)} {'has' if len(keys) == 1 else 'have'} no effect: {reason}.")
    if entry.task.pool is not None and not entry.uses_pool:
        after_init = " beside --init, unless it is a network that pretrains" if experiment.init else ""
        messages.append(f"The pool has no effect: no voter of {entry.spec.config.model} learns from one{after_init}.")
    n_trials = max(len(entry.task.train_index(split)) for split in experiment.splits)
    n_pool = len(entry.task.pool.trials) if entry.task.pool and entry.uses_pool else 0
    return messages + length_warnings(entry.spec, request.given - set(reasons), n_trials, n_pool)
