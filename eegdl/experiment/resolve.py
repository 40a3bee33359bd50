"""From requests to an experiment: every check, every decision and every warning, and no training."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from eegdl.config.catalog import setting, with_settings
from eegdl.config.request import Request
from eegdl.config.schema import Config, Protocol
from eegdl.data.checks.seen import UNVOUCHED
from eegdl.data.opening.dataset import Dataset
from eegdl.decoder.checks import check_model, priors_that_cannot_vote
from eegdl.decoder.cleaning import clean_for
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import load_model
from eegdl.decoder.spec import PoolUse, specify
from eegdl.errors import EegdlError, listing, recorded_warnings, warn
from eegdl.experiment.backbones import like_the_start, with_backbones
from eegdl.experiment.comparison import on_equal_terms
from eegdl.experiment.experiment import Command, Entry, Experiment, most_subjects
from eegdl.experiment.training_length import grown_lengths
from eegdl.experiment.unused import Circumstances, unused_settings
from eegdl.tasks.base import AnySplit, Reading, Scheme, Task
from eegdl.tasks.cued.task import Cued
from eegdl.tasks.self_paced.task import SelfPaced
from eegdl.training.devices import resolve_device

Tell = Callable[[str], None]


def silent(text: str) -> None:
    pass


def _refuse_what_cannot_work(config: Config, command: Command) -> None:
    resolve_device(config.training)
    if command == "evaluate" and (config.data.test or config.data.init):
        raise EegdlError(
            "evaluate makes its own test trials, and starts from no model: data.test and data.init are for train."
        )
    if command == "tune" and config.data.init:
        raise EegdlError("tune starts from no model: data.init is for train.")
    if config.commands and config.align.mode == "session":
        raise EegdlError(
            "--self-paced decodes as the samples come, so --align session cannot work. Use online or none."
        )
    if config.commands and command == "train" and config.training.devices * config.training.nodes > 1:
        raise EegdlError("--self-paced trains on one device. For evaluate and tune, --devices deals out the fits.")


def _naming_only_what_is_read(request: Request, dataset: Dataset, command: Command) -> Request:
    """Trials that are given stand in place of a config's files, and `Decoder.fit` reads none."""
    given = {"files": dataset.trials, "test": dataset.test, "pool": dataset.pool}
    unread: dict[str, object] = {f"data.{key}": [] for key in given if given[key] is not None or command == "fit"}
    if command == "fit":
        unread["data.init"] = None
    named = [key for key in unread if setting(request.config, key)]
    if not named:
        return request
    warn(f"{listing(named)} has no effect: the trials, the pool and the model to start from are those given in Python.")
    return request.with_config(with_settings(request.config, unread))


def _fine_tunes(init: Model | None, config: Config) -> bool:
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


def _with_rule_of(init: Model, request: Request) -> Config:
    """A self-paced model passes on its window, and its command rule where the user gives none."""
    config = request.config
    rule = init.config.commands
    if config.commands is None or rule is None:
        return config
    given = {key.removeprefix("commands.") for key in request.given_under("commands")} - {"seconds", "commands"}
    changes = {key: getattr(config.commands, key) for key in (*given, "cue_seconds")}
    return config.replacing(commands=rule.model_copy(update=changes))


def _reading(config: Config, command: Command, init: Model | None, fine_tunes: bool) -> Reading:
    return Reading(
        data=config.data,
        commands=config.commands,
        needs_labels=config.needs_labels or fine_tunes or command == "evaluate",
        is_scored=command != "fit",
        rates_pool=(init.config if init and fine_tunes else config).csp.quality is not None,
        init=init.info if init else None,
        fine_tunes=fine_tunes,
        fills=config.cleaning.fill is not None,
    )


def _read(dataset: Dataset, readings: Sequence[Reading], tell: Tell) -> list[Task]:
    """Models that ask the same of the data share one task."""
    distinct = [reading for k, reading in enumerate(readings) if reading not in readings[:k]]
    tasks = (SelfPaced if readings[0].commands else Cued).read(dataset, distinct)
    for remark in dict.fromkeys(remark for task in tasks for remark in task.remarks):
        tell(remark)
    return [tasks[distinct.index(reading)] for reading in readings]


def _splits(task: Task, config: Config, command: Command, reading: Reading) -> tuple[Scheme, AnySplit | None]:
    """Return the splits to test, and the one whose model is kept."""
    if command == "fit":
        return Scheme(), task.whole()
    if command == "evaluate":
        return task.cross_validation(config.evaluation, config.seed), None
    if reading.known and not reading.known.complete:
        warn(f"The --init model {UNVOUCHED}.")
    scheme = task.hold_out(config.seed, reading.known)
    if command == "tune" and not scheme.splits:
        raise EegdlError("There are too few separate trials to tune on. Record more.")
    return scheme, task.whole() if task.test is None else scheme.splits[0]


def checked(entry: Entry, splits: Sequence[AnySplit], init: Model | None) -> tuple[Entry, dict[str, str]]:
    """Raise whatever would stop its fits. Return it without the priors that cannot vote, and the reason for each."""
    config = entry.spec.config
    task = entry.task
    ensemble = check_model(config, task.shared, init)
    if entry.uses_pool and task.pool:
        for split in (splits[0], splits[-1]):
            entry.fit_for(split, init)
        task.pool.warn_of_namesakes(task.trials if task.test is None else task.test)
    idle = priors_that_cannot_vote(ensemble) if config.needs_labels and init is None else {}
    return replace(entry, spec=replace(entry.spec, config=config.without(idle))), idle


def _cleaning_remarks(entry: Entry, experiment: Experiment) -> Iterator[str]:
    """Said once, of all the trials. Each fit cleans its own part of them."""
    yield from experiment.cleaned(entry).remarks("training")
    if entry.uses_pool and entry.task.pool:
        yield from clean_for(entry.spec.config, entry.task.pool.shared, experiment.sessions.screenings).remarks("pool")


def _decisions(name: str, entry: Entry, splits: Sequence[AnySplit]) -> Iterator[str]:
    """What the data have decided, and the settings do not show."""
    spec = entry.spec
    if spec.pooled_subjects:
        joining = [key for key, network in spec.config.networks.items() if network.needs_pool]
        steps = {str(way.steps): None for way in spec.training.values() if way.has_fixed_steps and not way.epochs}
        start = f"{name} trains on {spec.pooled_subjects} subjects as on a pool"
        if joining:
            yield f"{start}: the voter {listing(joining)} takes part."
        if steps:
            yield f"{start}, for {listing(steps)} steps."
    n_trials = max(len(entry.task.train_index(split)) for split in splits)
    if lengths := grown_lengths(spec, n_trials):
        yield f"{name} trains on {n_trials} trials for {listing(lengths)}. training.epochs sets another length."
    if spec.pool_use is PoolUse.PRETRAIN_ONCE:
        yield f"{name} is pretrained on the pool, and then fine-tuned."
    if spec.pool_use is PoolUse.IN_EACH_FIT:
        yield f"{name} learns from the pool in each fit."


def _as_asked(requests: Sequence[Request], command: Command) -> Config:
    first, *rivals = (request.config for request in requests)
    if command != "evaluate":
        return first.replacing(evaluation=Protocol())
    return with_settings(first, {"evaluation.rivals": [rival.model_dump(mode="json") for rival in rivals]})


def resolve(
    command: Command,
    requests: Sequence[Request],
    dataset: Dataset | None = None,
    *,
    init: Model | None = None,
    trust: bool = False,
    tell: Tell = silent,
) -> Experiment:
    """Decide all that `command` will do.

    requests: one for each model; only `evaluate` takes several.
    dataset: the trials that stand in place of the files that the requests name.
    init: a model to start from, in place of the file that they name. trust: import the code that that file names.
    """
    dataset = dataset or Dataset()
    with recorded_warnings() as warnings:
        requests = on_equal_terms([_naming_only_what_is_read(request, dataset, command) for request in requests])
        for request in requests:
            _refuse_what_cannot_work(request.config, command)
        first = requests[0].config
        if first.data.init:
            init = load_model(Path(first.data.init), trust)
        fine_tunes = _fine_tunes(init, first)
        start = init if fine_tunes else None
        if start is not None:
            requests = [like_the_start(request, start.config) for request in requests]
        configs = [_with_rule_of(start, request) if start else request.config for request in requests]

        readings = [_reading(config, command, init, fine_tunes) for config in configs]
        tasks = _read(dataset, readings, tell)
        if start is None:
            requests = [with_backbones(asked, task.trials.sfreq) for asked, task in zip(requests, tasks, strict=True)]
            configs = [request.config for request in requests]
        scheme, final = _splits(tasks[0], first, command, readings[0])
        experiment = Experiment(command, _as_asked(requests, command), dataset, {}, scheme, final, start)

        models = {}
        unused = list[str]()
        for request, config, task, reading in zip(requests, configs, tasks, readings, strict=True):
            n_subjects = most_subjects(task, experiment.splits)
            spec = specify(config, task.trials.channels, n_subjects, task.pool is not None, start)
            entry, idle_priors = checked(Entry(spec, task, reading), experiment.splits, start)
            models[entry.spec.config.model] = entry if start else entry.noting_idle(config)
            circumstances = Circumstances(experiment, entry, idle_priors)
            whose = f"{config.model}: " if len(requests) > 1 else ""
            for remark in _cleaning_remarks(entry, experiment):
                warn(remark)
            unused += [whose + message for message in unused_settings(request, circumstances)]
        for message in unused:
            warn(message)
    decisions = [decision for name, entry in models.items() for decision in _decisions(name, entry, experiment.splits)]
    for decision in decisions:
        tell(decision)
    return replace(experiment, models=models, decisions=[*decisions, *unused], warnings=warnings)
