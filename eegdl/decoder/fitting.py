"""Fitting a model: every step that sees training trials, in order."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import torch

from eegdl import usercode
from eegdl.config.schema import Config, Data, Select
from eegdl.config.training import Training
from eegdl.config.trust import all_code
from eegdl.data.checks.seen import Seen
from eegdl.data.positions import lacking
from eegdl.data.signal import Signal
from eegdl.data.trials import Trials
from eegdl.decoder.checks import usable
from eegdl.decoder.ensemble import Ensemble
from eegdl.decoder.model import Model, build_ensemble
from eegdl.decoder.model_file import pack
from eegdl.decoder.pretrained import pretrained
from eegdl.decoder.selection import select
from eegdl.decoder.training_sets import conform_pool, make_pool, make_training_set, tell_of_interpolation
from eegdl.errors import EegdlError, listing, warn
from eegdl.online.alignment import Reference
from eegdl.online.info import ModelInfo
from eegdl.training.devices import resolve_device
from eegdl.training.memory import memory_advice
from eegdl.training.workspace import Workspace
from eegdl.voters import network_training
from eegdl.voters.base import FitReport, TrainingSet
from eegdl.voters.network import NetworkVoter
from eegdl.voters.prior import PriorVoter

_PREPROCESSING = {"reference", "notch", "reject_uv", "focus", "electrodes", "filterbank", "align"}
_KEPT_SETS, _SEVERAL_PEOPLE = 3, 3


@dataclass
class StageCache:
    """Keeps the last few aligned forms of one training set and one pool, for fits that differ only further on."""

    own: dict[str, Any] = field(default_factory=dict)
    pool: dict[str, Any] = field(default_factory=dict)
    seen: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Fit:
    """What one model learns from: `trials`, other people's `pool`, and a model `init` to start from."""

    config: Config
    trials: Trials
    pool: Trials | None = None
    init: Model | None = None
    workspace: Workspace = field(default_factory=Workspace)
    cache: StageCache = field(default_factory=StageCache)
    is_pool: bool = False  # `trials` are a pool, to pretrain on


def _remembered(store: dict[str, Any], key: object, make: Callable[[], Any]) -> Any:
    store[repr(key)] = found = store.pop(repr(key), None) or make()
    for old in list(store)[:-_KEPT_SETS]:
        del store[old]
    return found


def view(trials: Trials, config: Config) -> Trials:
    """The window and channels of `trials` that `config` asks for."""
    trials = trials.pick(config.data.channels or trials.channels)
    return trials.crop(*config.data.window) if config.data.window else trials


def _training_set(
    ensemble: Ensemble, trials: Trials, signal: Signal, config: Config, fit: Fit
) -> tuple[TrainingSet, Reference, dict[str, object] | None]:
    """Return the aligned trials with their pool, their reference, and the pool's quality."""
    preprocessor, pool, raw = ensemble.preprocessor, fit.pool, any(v.unfiltered for v in ensemble.members.values())
    key = config.model_dump(include=_PREPROCESSING), trials.channels, trials.window, raw, config.needs_labels
    by_session = fit.is_pool or config.align.mode != "none"
    data, reference = _remembered(
        fit.cache.own,
        key,
        lambda: make_training_set(preprocessor, trials, config.align.shrinkage, by_session, raw),
    )
    if pool is None:
        return replace(data, pool=None), reference, None
    data.pool, quality = _remembered(
        fit.cache.pool, (key, config.csp.quality), lambda: make_pool(preprocessor, pool, signal, config, raw)
    )
    return data, reference, quality


def _start_from(init: Model, config: Config, trials: Trials) -> tuple[Config, Signal, Trials]:
    """Fine-tuning keeps the saved model's structure, and takes only the way of training from `config`."""
    signal, rows = init.info.signal, init.ensemble.preprocessor.spec.channels
    if any(voter.kind in ("classical", "sklearn") for voter in init.config.voters.values()):
        raise EegdlError(f"A '{init.config.model}' model cannot be fine-tuned: its classifier is fitted in one go.")
    if unknown := set(trials.classes) - set(signal.classes):
        raise EegdlError(f"The model to fine-tune knows {listing(signal.classes)}, but not {listing(sorted(unknown))}.")
    align = init.config.align.model_copy(update={"mode": config.align.mode})
    changes: dict[str, Any] = {"training": config.training, "seed": config.seed, "align": align, "commands": None}
    if lacking(signal.channels, trials.channels):
        own, changes["electrodes"] = Signal.of(trials), list(rows)
        signal = replace(signal, channels=own.channels, amplitude=own.amplitude, flat=own.flat)
        tell_of_interpolation("The recording", rows, own.channels, "the model to start from")
    elif further := lacking(trials.channels, signal.channels):
        warn(f"The model to start from does not have {listing(further)}. Only the electrodes in common are used.")
    return init.config.model_copy(update=changes), signal, signal.conform(replace(trials, classes=signal.classes))


def _pretrained(fit: Fit, config: Config, signal: Signal, rows: Sequence[str]) -> Model | None:
    """The model that the pool alone gives. None where the pool enters each fit instead."""
    if fit.pool is None or fit.init or not config.pretrains_once:
        return None
    pool, own = conform_pool(fit.pool, signal, config, rows)
    own = own.without(_priors(own)).model_copy(update={"select": Select(), "needs": None})
    first = Fit(own, pool, workspace=fit.workspace.named("pretraining"), is_pool=True)
    return pretrained(own, pool, lambda: fit_models([first])[0])


def _priors(config: Config) -> list[str]:
    return [name for name, voter in config.voters.items() if voter.kind == "prior"]


def _people(fit: Fit) -> int:
    """How many a model learns from as it would from a pool: 0 unless they are several, and it starts afresh."""
    people = len(np.unique(fit.trials.origin.subject))
    afresh = fit.config.training.pretrain_once and fit.pool is None and fit.init is None
    return people if afresh and people >= _SEVERAL_PEOPLE else 0


def _steps(settings: Training, fit: Fit, warm: bool) -> int:
    if fit.is_pool:
        return settings.pretrain_steps
    if warm:
        return max(1, round(settings.steps * settings.finetune_share))
    return max(settings.steps, min(settings.pretrain_steps, settings.steps * _people(fit)))


def _rank(data: TrainingSet) -> int:
    values = torch.linalg.eigvalsh(data.covariances[:, 0].mean(0).cpu().double())
    return int((values > 1e-5 * values[-1]).sum())


def _seen(fit: Fit, trials: Trials, channels: Sequence[str], start: Model | None) -> Seen:
    seen, pool = Seen.of(trials, channels) | (start.info.seen if start else Seen()), fit.pool
    if pool is None or (start and not fit.init):
        return seen
    shared = None if lacking(channels, pool.channels) else channels
    return seen | _remembered(fit.cache.seen, channels, lambda: Seen.of(pool, shared))


def _plan_networks(model: Model, data: TrainingSet, fit: Fit, warm: bool) -> list[network_training.Stage]:
    """Networks with the same input and way of training learn together, from the same batches."""
    groups: dict[str, dict[str, NetworkVoter]] = {}
    for name, voter in model.ensemble.members.items():
        if isinstance(voter, NetworkVoter):
            likeness = repr((voter.unfiltered, voter.cut, model.config.training_of(voter.settings)))
            groups.setdefault(likeness, {})[name] = voter
    workspace, stages = fit.workspace, list[network_training.Stage]()
    workspace = replace(workspace, snapshot=lambda: pack(model, for_file=False)) if workspace.folder else workspace
    for k, group in enumerate(groups.values()):
        name, first = next(iter(group.items()))
        settings = model.config.training_of(first.settings)
        report, own = network_training.plan(
            list(group.values()),
            first.part_of(data),
            settings.model_copy(update={"steps": _steps(settings, fit, warm)}),
            workspace.named(name) if k else workspace,
            warm,
        )
        model.report, stages = model.report | report, stages + own
    return stages


def _afresh(fit: Fit, trials: Trials) -> tuple[Config, Trials, dict[str, Any] | None]:
    """The voters that take part, and the electrodes and bands that are chosen."""
    config, selected = fit.config.taking_part(fit.pool is not None or fit.is_pool or _people(fit) > 0), None
    if config.select.channels or config.select.bands:
        config, trials, selected = select(config, trials)
    if _priors(config) and config.needs_labels:
        only = config.without(set(config.voters) - set(_priors(config)))
        priors = build_ensemble(only, Signal.of(trials)).members.items()
        config = config.without(
            [name for name, voter in priors if isinstance(voter, PriorVoter) and not voter.applies()]
        )
    return config, trials, selected


def _start(fit: Fit) -> tuple[Model, list[network_training.Stage]]:
    """Do all but train the networks, so that their checkpoints hold the other voters fitted."""
    device, selected = resolve_device(fit.config.training), None
    given = trials = usable(fit.trials, fit.config)  # as they came, too: digests do not survive resampling
    if fit.init is not None:
        config, signal, trials = _start_from(fit.init, fit.config, trials)
    else:
        config, trials, selected = _afresh(fit, trials)
        signal = Signal.of(trials)
    config = config.model_copy(update={"data": Data()})  # a model file names none of the user's recordings
    ensemble = build_ensemble(config, signal)
    once = _pretrained(fit, config, signal, ensemble.preprocessor.spec.channels)
    start = once or fit.init
    for name, voter in start.ensemble.members.items() if start else ():
        ensemble.members[name].load_state_dict(copy.deepcopy(voter.state_dict()))
    pooled = replace(fit, pool=None) if once else fit
    data, reference, quality = _training_set(ensemble.to(device), trials, signal, config, pooled)
    n_trials = (start.info.n_trials if start else 0) + len(trials) + (len(data.pool.x) if data.pool else 0)
    seen = _seen(fit, given, signal.channels, start)
    info = ModelInfo(config.model, signal, reference, config.align.mode, fit.config.data.events, seen, n_trials)
    report = FitReport(quality=quality, selected=selected, rank=_rank(data), n_trials=n_trials)
    model = Model(config, info, ensemble, report, usercode.given_objects(all_code(config)))
    for voter in (voter for voter in ensemble.members.values() if not isinstance(voter, NetworkVoter)):
        model.report |= voter.fit(voter.part_of(data), warm=start is not None)
    ensemble.weigh(n_trials)
    return model, _plan_networks(model, data, fit, warm=start is not None)


def fit_models(fits: Sequence[Fit]) -> list[Model]:
    """Fit each as it would be alone, but train networks of one shape at once."""
    with memory_advice(), torch.random.fork_rng(devices=[]):
        started = [_start(fit) for fit in fits]
        for turn in zip_longest(*(stages for _, stages in started)):
            network_training.train([stage for stage in turn if stage])
    for model, stages in started:
        own = [stage for stage in stages if stage.voters is stages[0].voters]  # the report shows the first networks'
        model.report |= FitReport(history=own[-1].history if own else None)
        for voter in (voter for stage in stages for voter in stage.voters):
            model.report |= voter.learned_bands()
        model.ensemble.eval()
    return [model for model, _ in started]


def fit_model(config: Config, trials: Trials, **more: Any) -> Model:
    """more: the further fields of `Fit`."""
    return fit_models([Fit(config, trials, **more)])[0]
