"""Turns requests into an experiment, with every check, every decision and every warning, and no training."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from eegdl.config.catalog import setting, with_settings
from eegdl.config.request import Request
from eegdl.config.schema import Config, Protocol
from eegdl.data.checks.seen import UNVOUCHED
from eegdl.data.labels.trial_labels import refuse_continuous
from eegdl.data.opening.dataset import Dataset
from eegdl.data.opening.name_pattern import BIDS_ONLY
from eegdl.decoder.checks import check_model, priors_that_cannot_vote
from eegdl.decoder.cleaning import clean_for
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import load_model
from eegdl.decoder.spec import PoolUse, specify
from eegdl.decoder.training_sets import incomplete_session_remarks
from eegdl.errors import EegdlError, listing, recorded_warnings, warn
from eegdl.experiment.backbones import with_backbones, with_start_backbone_settings
from eegdl.experiment.comparison import on_equal_terms
from eegdl.experiment.experiment import Command, Entry, Experiment, most_subjects, most_trials
from eegdl.experiment.protocols import with_protocol
from eegdl.experiment.training_length import grown_lengths
from eegdl.experiment.transfer import on_common_ground
from eegdl.experiment.unused import Circumstances, unused_settings
from eegdl.tasks.base import AnySplit, Reading, Scheme, Task
from eegdl.tasks.cued.task import Cued
from eegdl.tasks.self_paced.task import SelfPaced
from eegdl.tasks.unlabelled import Unlabelled
from eegdl.training.devices import resolve_device
from eegdl.training.own_hooks import defines

OnMessage = Callable[[str], None]  # shows a line to the user


def silent(text: str) -> None:
    """Show nothing."""


def _refuse_what_cannot_work(config: Config, command: Command) -> None:
    resolve_device(config.training)
    if command in ("evaluate", "tune") and config.data.init:
        raise EegdlError(f"{command} starts from no model: data.init is for train.")
    if config.commands and config.align.mode == "session":
        raise EegdlError(
            "--self-paced decodes as the samples come, so --align session cannot work. Use online or none."
        )
    if config.commands and command == "train" and config.training.devices * config.training.nodes > 1:
        raise EegdlError("--self-paced trains on one device. For evaluate and tune, --devices deals out the fits.")


def _without_unread_files(request: Request, dataset: Dataset, command: Command) -> Request:
    """Take the files that will not be read out of the config, with a warning.

    Trials that are given in Python stand in place of a config's files, and `Decoder.fit` reads none.
    """
    trials_by_key = {"data.files": dataset.trials, "data.test": dataset.test, "data.pool": dataset.pool}
    trials_by_key["data.unlabelled"] = dataset.unlabelled
    cleared: dict[str, object] = {}
    for key, trials in trials_by_key.items():
        if trials is not None or command == "fit":
            cleared[key] = []
    if command == "fit":
        cleared["data.init"] = None
    named = [key for key in cleared if setting(request.config, key)]
    if not named:
        return request
    warn(f"{listing(named)} has no effect: the trials, the pool and the model to start from are those given in Python.")
    return request.with_config(with_settings(request.config, cleared))


def _fine_tunes(init: Model | None, config: Config) -> bool:
    """Return whether `init` passes on its weights, and refuse or warn of a start that does not suit `config`."""
    if init is None:
        return False
    if not init.config.needs_labels:
        warn(
            f"The model to start from, {init.config.model}, has learnt from no labels and has no weights to pass on. "
            f"{config.model} is trained from the start, with that model's channels, window and events."
        )
        return False
    if config.commands and not init.info.commands:
        raise EegdlError(
            "The --init model was trained on cued trials, and knows no idle time. Start from a self-paced model, or "
            "give its recordings as --pool."
        )
    if init.info.commands and not config.commands:
        warn("The model to start from is self-paced, but the new one will give no commands. Add --self-paced for that.")
    return True


def _with_command_rule_of(init: Model, request: Request) -> Config:
    """Return the config with the window of a self-paced `init`, and with its command rule where the user gives none."""
    config = request.config
    rule = init.config.commands
    if config.commands is None or rule is None:
        return config
    user_keys = {key.removeprefix("commands.") for key in request.given_under("commands")}
    user_keys -= {"seconds", "commands"}  # the window cannot change, and the section as a whole is no key of the rule
    changes = {key: getattr(config.commands, key) for key in (*user_keys, "cue_seconds")}
    return config.replacing(commands=rule.model_copy(update=changes))


def _reading(config: Config, command: Command, init: Model | None, fine_tunes: bool) -> Reading:
    csp = config.csp
    if init and fine_tunes:
        csp = init.config.csp
    return Reading(
        data=config.data,
        commands=config.commands,
        needs_labels=config.needs_labels or fine_tunes or command == "evaluate",
        is_scored=command != "fit",
        rates_pool=csp.quality is not None,
        init=init.info if init else None,
        fine_tunes=fine_tunes,
        fills=config.cleaning.fill is not None,
    )


def _read_tasks(dataset: Dataset, readings: Sequence[Reading], on_message: OnMessage) -> list[Task]:
    """Return a task for each reading. Models that ask the same of the data share one."""
    distinct: list[Reading] = []
    for reading in readings:
        if reading not in distinct:
            distinct.append(reading)
    task_class = SelfPaced if readings[0].commands else Cued
    tasks = task_class.read(dataset, distinct)
    remarks = [remark for task in tasks for remark in task.remarks]
    for remark in dict.fromkeys([*remarks, tasks[0].describe_people()]):
        on_message(remark)
    return [tasks[distinct.index(reading)] for reading in readings]


def _splits(task: Task, config: Config, command: Command, reading: Reading) -> tuple[Scheme, AnySplit | None]:
    """Return the splits to test, and the one whose model is kept."""
    if command == "fit":
        return Scheme(), task.whole()
    if command == "evaluate":
        return task.scheme_to_evaluate(config.evaluation, config.seed), None
    if reading.known and not reading.known.complete:
        warn(f"The --init model {UNVOUCHED}.")
    scheme = task.hold_out(config.seed, reading.known)
    if command == "tune" and not scheme.splits:
        raise EegdlError("There are too few separate trials to tune on. Record more.")
    if task.test is not None:  # the tested model has learnt from all the training data, so it is the one to keep
        return scheme, scheme.splits[0]
    return scheme, task.whole()


def checked_entry(entry: Entry, splits: Sequence[AnySplit], init: Model | None) -> tuple[Entry, dict[str, str]]:
    """Raise whatever would stop a model's fits.

    Return its entry without the priors that cannot vote, and by name the reason why each of those cannot.
    """
    config = entry.spec.config
    task = entry.task
    ensemble = check_model(config, task.shared, init)
    if entry.uses_pool and task.pool:
        for split in (splits[0], splits[-1]):
            entry.fit_for(split, init)  # only for what it raises
        tested = task.trials if task.test is None else task.test
        task.pool.warn_of_namesakes(tested)
    idle_priors = {}
    if config.needs_labels and init is None:
        idle_priors = priors_that_cannot_vote(ensemble)
    spec = replace(entry.spec, config=config.without(idle_priors))
    return replace(entry, spec=spec, own_networks=ensemble.own_networks), idle_priors


def _cleaning_remarks(entry: Entry, experiment: Experiment) -> Iterator[str]:
    """Yield what cleaning finds, once for all the trials and the pool. Each fit cleans its own part of them."""
    cleaned = experiment.cleaned(entry)
    yield from cleaned.remarks("training")
    if entry.spec.config.align.mode != "none":
        yield from incomplete_session_remarks(cleaned.trials)
    if entry.uses_pool and entry.task.pool:
        cleaned_pool = clean_for(entry.spec.config, entry.task.pool.shared, experiment.sessions.screenings)
        yield from cleaned_pool.remarks("pool")
        yield from incomplete_session_remarks(cleaned_pool.trials)


def _decisions(name: str, entry: Entry, splits: Sequence[AnySplit]) -> Iterator[str]:
    """Yield in words what the data have decided, and the settings do not show."""
    spec = entry.spec
    if spec.pooled_subjects:
        joining = [key for key, network in spec.config.networks.items() if network.needs_pool]
        fixed_steps = [
            str(settings.steps)
            for settings in spec.training.values()
            if settings.has_fixed_steps and not settings.epochs
        ]
        opening = f"{name} trains on {spec.pooled_subjects} subjects as on a pool"
        if joining:
            yield f"{opening}: the voter {listing(joining)} takes part."
        if fixed_steps:
            yield f"{opening}, for {listing(dict.fromkeys(fixed_steps))} steps."
    n_trials = most_trials(entry.task, splits)
    lengths = grown_lengths(spec, n_trials)
    if lengths:
        yield f"{name} trains on {n_trials} trials for {listing(lengths)}. training.epochs sets another length."
    if spec.pool_use is PoolUse.PRETRAIN_ONCE:
        yield f"{name} is pretrained on the pool, and then fine-tuned."
    if spec.pool_use is PoolUse.IN_EACH_FIT:
        yield f"{name} learns from the pool in each fit."


def _as_asked(requests: Sequence[Request], command: Command) -> Config:
    """Return the first model's config; for `evaluate`, with the others as its rivals."""
    first, *rivals = (request.config for request in requests)
    if command != "evaluate":
        return first.replacing(evaluation=Protocol())
    return with_settings(first, {"evaluation.rivals": [rival.model_dump(mode="json") for rival in rivals]})


def _unlabelled(entry: Entry, experiment: Experiment) -> Unlabelled | None:
    """Return the source of a model's unlabelled trials, if it has any and takes them. Refuse a leak."""
    unlabelled = Unlabelled.of(experiment.dataset, entry.reading)
    if unlabelled is None:
        return None
    if not any(defines(network, "training_step") for network in entry.own_networks.values()):
        warn(f"--unlabelled has no effect: no network of {entry.spec.config.model} has a training_step of its own.")
        return None
    for split in experiment.scheme.splits:
        tested = entry.task.test_side(split)
        if tested is not None:
            unlabelled.refuse_leak(entry.task.trials, tested)
    return unlabelled


def _resolve_model(
    experiment: Experiment, request: Request, config: Config, task: Task, reading: Reading
) -> tuple[Entry, list[str]]:
    """Specify and check one model, and warn of what cleaning finds in its trials.

    Return its entry, and the warnings of its settings without effect, which the caller gives.

    config: that of `request`, with what the model to start from passes on.
    """
    start = experiment.init
    n_subjects = most_subjects(task, experiment.splits)
    spec = specify(config, task.trials.channels, n_subjects, task.pool is not None, start)
    entry, idle_priors = checked_entry(Entry(spec, task, reading), experiment.splits, start)
    entry = replace(entry, unlabelled=_unlabelled(entry, experiment))
    if start is None:
        entry = entry.noting_idle(config)
    for remark in _cleaning_remarks(entry, experiment):
        warn(remark)
    return entry, unused_settings(request, Circumstances(experiment, entry, idle_priors))


def resolve(
    command: Command,
    requests: Sequence[Request],
    dataset: Dataset | None = None,
    *,
    init: Model | None = None,
    trust: bool = False,
    on_message: OnMessage = silent,
) -> Experiment:
    """Decide all that `command` will do.

    requests: one for each model; only `evaluate` takes several.
    dataset: the trials that stand in place of the files that the requests name.
    init: a model to start from, in place of the file that they name.
    trust: import the code that that file names.
    on_message: takes each line for the user, on the data and on what they decide.
    """
    dataset = dataset or Dataset()
    if requests[0].config.data.names == BIDS_ONLY:
        dataset = dataset.with_bids_names()
    with recorded_warnings() as warnings:
        requests = [_without_unread_files(request, dataset, command) for request in requests]
        if command == "evaluate":
            has_test = dataset.test is not None or bool(requests[0].config.data.test)
            requests = [with_protocol(request, has_test) for request in requests]
        requests = on_equal_terms(requests)
        for request in requests:
            _refuse_what_cannot_work(request.config, command)
        if init is None:
            requests = [on_common_ground(request, dataset, command) for request in requests]
        first = requests[0].config
        if first.data.init:
            init = load_model(Path(first.data.init), trust)
        fine_tunes = _fine_tunes(init, first)
        start = init if fine_tunes else None  # any other `init` passes on only its channels, window and events
        if start is None:
            configs = [request.config for request in requests]
        else:
            requests = [with_start_backbone_settings(request, start.config) for request in requests]
            configs = [_with_command_rule_of(start, request) for request in requests]

        readings = [_reading(config, command, init, fine_tunes) for config in configs]
        tasks = _read_tasks(dataset, readings, on_message)
        if start is None:
            requests = [
                with_backbones(request, task.trials.sfreq) for request, task in zip(requests, tasks, strict=True)
            ]
            configs = [request.config for request in requests]
        if first.needs_labels:
            refuse_continuous(tasks[0].trials.labels)
        scheme, final = _splits(tasks[0], first, command, readings[0])
        asked = _as_asked(requests, command)
        experiment = Experiment(command, asked, dataset, models={}, scheme=scheme, final=final, init=start)

        models = {}
        unused: list[str] = []
        for request, config, task, reading in zip(requests, configs, tasks, readings, strict=True):
            entry, messages = _resolve_model(experiment, request, config, task, reading)
            models[entry.spec.config.model] = entry
            if len(requests) > 1:
                messages = [f"{config.model}: {message}" for message in messages]
            unused += messages
        for message in unused:
            warn(message)

    decisions: list[str] = []
    for name, entry in models.items():
        decisions += _decisions(name, entry, experiment.splits)
    for decision in decisions:
        on_message(decision)
    return replace(experiment, models=models, decisions=[*decisions, *unused], warnings=warnings)
