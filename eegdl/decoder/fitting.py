"""Fitting a model: every step that sees training trials, in order."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import torch

from eegdl import usercode
from eegdl.config.schema import Config, Data
from eegdl.config.trust import all_code
from eegdl.data.seen import Seen
from eegdl.data.signal import Signal, require_finite
from eegdl.data.trials import Trials
from eegdl.decoder.ensemble import Ensemble
from eegdl.decoder.model import Model, build_ensemble
from eegdl.decoder.model_file import pack
from eegdl.decoder.selection import check_selection, select
from eegdl.decoder.training_sets import make_pool, make_training_set
from eegdl.errors import EegdlError, listing, warn
from eegdl.online.alignment import Reference
from eegdl.online.info import ModelInfo
from eegdl.training.devices import resolve_device
from eegdl.training.memory import memory_advice
from eegdl.training.recipe import Recipe
from eegdl.training.workspace import Workspace
from eegdl.voters import network_training
from eegdl.voters.base import FitReport, TrainingSet
from eegdl.voters.network import NetworkVoter
from eegdl.voters.sklearn import SklearnVoter

_PREPROCESSING = {"reference", "notch", "reject_uv", "focus", "filterbank", "align"}
_KEPT_SETS = 3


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


def _remembered(store: dict[str, Any], key: object, make: Callable[[], Any]) -> Any:
    store[repr(key)] = found = store.pop(repr(key), None) or make()
    for old in list(store)[:-_KEPT_SETS]:
        del store[old]
    return found


def view(trials: Trials, config: Config) -> Trials:
    """The window and channels of `trials` that `config` asks for."""
    trials = trials.pick(config.data.channels or trials.channels)
    return trials.crop(*config.data.window) if config.data.window else trials


def _usable(trials: Trials, config: Config) -> Trials:
    """Keep the labelled trials that pass rejection, and check that there is something to learn."""
    keep = trials.targets >= 0
    if not keep.any():
        raise EegdlError("These trials have no labels, and training needs them.")
    try:
        trials = trials[keep].pick(config.needs or trials.channels)
    except EegdlError as error:
        raise EegdlError(
            f"Model '{config.model}' needs {listing(config.needs or [])} (see `needs`). {error} "
            + " ".join(note for note in trials.notes if note.startswith("Left out"))
        ) from error
    require_finite(trials)
    if config.reject_uv:
        from scipy.signal import detrend

        swing = 1e6 * np.array([np.ptp(detrend(trial), axis=-1).max() for trial in trials.data])
        if rejected := int(np.sum(swing > config.reject_uv)):
            message = f"{rejected} of {len(trials)} training trials swing more than reject_uv={config.reject_uv:g}"
            if len(set(trials.labels[swing <= config.reject_uv])) < len(set(trials.labels)):
                raise EegdlError(f"{message}, a whole class among them. The median swing is {np.median(swing):.0f} µV.")
            warn(f"{message}, and are not trained on.")
        trials = trials[swing <= config.reject_uv]
    present = tuple(name for name in trials.classes if name in trials.labels)
    if len(present) < 2:
        raise EegdlError(
            f"Only one class is there to train on: {present[0]}. Add files with another class, or check --events "
            "and --classes."
        )
    return replace(trials, classes=present)


def _check_parts(config: Config, ensemble: Ensemble) -> None:
    """Try what the user has named, before any training."""
    with torch.random.fork_rng(devices=[]):
        for voter in ensemble.members.values():
            if isinstance(voter, SklearnVoter):
                voter.fresh()
            elif isinstance(voter, NetworkVoter):
                voter.load_start()
                spec, settings = voter.spec, config.training_of(voter.settings)
                recipe = Recipe(
                    settings, spec.classes, torch.ones(spec.n_classes), spec.channels * len(spec.bands), spec.sfreq
                )
                if not recipe.is_plain:
                    from eegdl.training.trainer import find_logger

                    recipe.check(spec.n_samples)
                    find_logger(settings)


def check_model(config: Config, trials: Trials, with_pool: bool = False) -> None:
    """Raise now whatever would keep `config` from training on trials like these."""
    resolve_device(config.training)
    trials, config = _usable(trials, config), config.taking_part(with_pool)
    check_selection(config, trials)
    _check_parts(config, build_ensemble(config, Signal.of(trials)))


def _training_set(
    ensemble: Ensemble, trials: Trials, signal: Signal, config: Config, fit: Fit
) -> tuple[TrainingSet, Reference, dict[str, object] | None]:
    """Return the aligned trials with their pool, their reference, and the pool's quality."""
    preprocessor, pool, raw = ensemble.preprocessor, fit.pool, any(v.unfiltered for v in ensemble.members.values())
    key = config.model_dump(include=_PREPROCESSING), trials.channels, trials.window, raw
    data, reference = _remembered(
        fit.cache.own,
        key,
        lambda: make_training_set(preprocessor, trials, config.align.shrinkage, config.align.mode != "none", raw),
    )
    if pool is None:
        return replace(data, pool=None), reference, None
    data.pool, quality = _remembered(
        fit.cache.pool, (key, config.csp.quality), lambda: make_pool(preprocessor, pool, signal, config, raw)
    )
    return data, reference, quality


def _start_from(init: Model, config: Config, trials: Trials) -> tuple[Config, Signal, Trials]:
    """Fine-tuning keeps the saved model's structure, and takes only the way of training from `config`."""
    signal = init.info.signal
    if any(voter.kind in ("classical", "sklearn") for voter in init.config.voters.values()):
        raise EegdlError(f"A '{init.config.model}' model cannot be fine-tuned: its classifier is fitted in one go.")
    if unknown := set(trials.classes) - set(signal.classes):
        raise EegdlError(f"The model to fine-tune knows {listing(signal.classes)}, but not {listing(sorted(unknown))}.")
    align = init.config.align.model_copy(update={"mode": config.align.mode})
    config = init.config.model_copy(update={"training": config.training, "seed": config.seed, "align": align})
    return config, signal, signal.conform(replace(trials, classes=signal.classes))


def _rank(data: TrainingSet) -> int:
    values = torch.linalg.eigvalsh(data.covariances[:, 0].mean(0).cpu().double())
    return int((values > 1e-5 * values[-1]).sum())


def _seen(fit: Fit, trials: Trials, channels: Sequence[str]) -> Seen:
    seen, pool = Seen.of(trials, channels) | (fit.init.info.seen if fit.init else Seen()), fit.pool
    return seen if pool is None else seen | _remembered(fit.cache.seen, channels, lambda: Seen.of(pool, channels))


def _plan_networks(model: Model, data: TrainingSet, fit: Fit) -> list[network_training.Stage]:
    """Networks with the same input and way of training learn together, from the same batches."""
    groups: dict[str, dict[str, NetworkVoter]] = {}
    for name, voter in model.ensemble.members.items():
        if isinstance(voter, NetworkVoter):
            groups.setdefault(repr((voter.unfiltered, model.config.training_of(voter.settings))), {})[name] = voter
    workspace, stages = fit.workspace, list[network_training.Stage]()
    workspace = replace(workspace, snapshot=lambda: pack(model, for_file=False)) if workspace.folder else workspace
    for k, group in enumerate(groups.values()):
        name, first = next(iter(group.items()))
        report, own = network_training.plan(
            list(group.values()),
            data.without_filters() if first.unfiltered else data,
            model.config.training_of(first.settings),
            workspace.named(name) if k else workspace,
            warm=fit.init is not None,
        )
        model.report, stages = model.report | report, stages + own
    return stages


def _start(fit: Fit) -> tuple[Model, list[network_training.Stage]]:
    """Do all but train the networks, so that their checkpoints hold the other voters fitted."""
    config, init, device, selected = fit.config, fit.init, resolve_device(fit.config.training), None
    given = trials = _usable(fit.trials, config)  # as they came, too: digests do not survive resampling
    if init is not None:
        config, signal, trials = _start_from(init, config, trials)
    else:
        config = config.taking_part(with_pool=fit.pool is not None)
        if config.select.channels or config.select.bands:
            config, trials, selected = select(config, trials)
        signal = Signal.of(trials)
    config = config.model_copy(update={"data": Data()})  # a model file names none of the user's recordings
    ensemble = build_ensemble(config, signal)
    if init is not None:
        ensemble.load_state_dict(copy.deepcopy(init.ensemble.state_dict()))
    data, reference, quality = _training_set(ensemble.to(device), trials, signal, config, fit)
    n_trials = (init.info.n_trials if init else 0) + len(trials) + (len(data.pool.x) if data.pool else 0)
    ensemble.weigh(n_trials)
    seen = _seen(fit, given, signal.channels)
    info = ModelInfo(config.model, signal, reference, config.align.mode, fit.config.data.events, seen, n_trials)
    report = FitReport(quality=quality, selected=selected, rank=_rank(data), n_trials=n_trials)
    model = Model(config, info, ensemble, report, usercode.given_objects(all_code(config)))
    for voter in (voter for voter in ensemble.members.values() if not isinstance(voter, NetworkVoter)):
        model.report |= voter.fit(data.without_filters() if voter.unfiltered else data, warm=init is not None)
    return model, _plan_networks(model, data, fit)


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
