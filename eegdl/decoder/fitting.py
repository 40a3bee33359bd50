"""Fitting a model: every step that sees training trials, in order."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import torch

from eegdl import usercode
from eegdl.cleaning.cleaned import Cleaned
from eegdl.config.schema import Config
from eegdl.config.trust import all_code
from eegdl.data.checks.seen import Seen
from eegdl.data.electrodes.channels import lacking, match_channels
from eegdl.data.signal import Signal
from eegdl.data.trials import Trials
from eegdl.decoder.aligning import Aligner, SessionCache
from eegdl.decoder.checks import in_the_models_form, priors_that_cannot_vote, usable
from eegdl.decoder.cleaning import clean_for
from eegdl.decoder.ensemble import Ensemble
from eegdl.decoder.model import Model, build_ensemble
from eegdl.decoder.model_file import pack
from eegdl.decoder.pretrained import pretrained
from eegdl.decoder.selection import select
from eegdl.decoder.spec import ModelSpec, PoolUse, specify, specify_pretraining
from eegdl.decoder.training_sets import conform_pool, make_pool, make_training_set
from eegdl.errors import warn
from eegdl.functional.covariance import covariance
from eegdl.online.alignment import Reference
from eegdl.online.info import ModelInfo
from eegdl.training.class_weights import class_weights
from eegdl.training.devices import resolve_device
from eegdl.training.memory import memory_advice
from eegdl.training.workspace import Workspace
from eegdl.voters import network_training
from eegdl.voters.base import FitReport
from eegdl.voters.covariance import CovarianceVoter
from eegdl.voters.network import NetworkVoter
from eegdl.voters.prior import PriorVoter
from eegdl.voters.training_set import TrainingSet


@dataclass(frozen=True)
class Fit:
    """What one model learns from: `trials`, other people's `pool`, and a model `init` to start from."""

    spec: ModelSpec
    trials: Trials
    pool: Trials | None = None
    init: Model | None = None
    workspace: Workspace = field(default_factory=Workspace)
    cache: SessionCache = field(default_factory=SessionCache)

    @classmethod
    def alone(
        cls, config: Config, trials: Trials, pool: Trials | None = None, init: Model | None = None, **more: Any
    ) -> "Fit":
        """A fit that is no part of an experiment, as checks and benchmarks make. more: the further fields."""
        n_subjects = len(np.unique(trials.origin.subject))
        spec = specify(config, trials.channels, n_subjects, pool is not None, init)
        return cls(spec, trials, None if spec.pool_use is PoolUse.NONE else pool, init, **more)


def _training_set(
    ensemble: Ensemble, trials: Trials, signal: Signal, config: Config, fit: Fit
) -> tuple[TrainingSet, Reference, dict[str, object] | None]:
    """Return the aligned trials with their pool, their reference, and the pool's quality."""
    unfiltered = any(voter.unfiltered for voter in ensemble.members.values())
    aligner = Aligner(ensemble.preprocessor, config.align.shrinkage, unfiltered)
    by_session = fit.spec.is_pretraining or config.align.mode != "none"
    data, reference = make_training_set(aligner, trials, by_session, fit.cache)
    quality = None
    if fit.pool is not None:
        data.pool, quality = make_pool(aligner, fit.pool, signal, config, fit.cache)
    if config.needs_labels:
        for part in filter(None, [data, data.pool]):
            counts = torch.bincount(part.targets, minlength=len(signal.classes))
            part.class_weights = class_weights(config.class_weights_of(config.training), signal.classes, counts)
    return data, reference, quality


def _pretrained(fit: Fit, config: Config, signal: Signal, rows: Sequence[str]) -> Model:
    """The model that the pool alone gives."""
    assert fit.pool is not None
    pool, pool_config = conform_pool(fit.pool, signal, config, rows)
    spec = specify_pretraining(pool_config)
    pretraining = Fit(spec, pool, workspace=fit.workspace.named("pretraining"), cache=fit.cache)
    return pretrained(spec.config, pool, lambda: fit_models([pretraining])[0])


def _rank(data: TrainingSet) -> int:
    sums = data.session_sums(lambda x: covariance(x[:, 0]), "the first band's covariance")
    values = torch.linalg.eigvalsh(sums.sum(0).cpu().double())
    return int((values > 1e-5 * values[-1]).sum())


def _seen(fit: Fit, trials: Trials, channels: Sequence[str], start: Model | None) -> Seen:
    seen = Seen.of(trials, channels) | (start.info.seen if start else Seen())
    pool = fit.pool
    if pool is None:
        return seen
    shared = None if lacking(channels, pool.channels) else channels
    return seen | Seen.of(pool, shared)


def _plan_networks(model: Model, data: TrainingSet, fit: Fit, warm: bool) -> list[network_training.Stage]:
    """Networks with the same input and way of training learn together, from the same batches."""
    groups: dict[str, dict[str, NetworkVoter]] = {}
    for name, voter in model.ensemble.members.items():
        if isinstance(voter, NetworkVoter):
            likeness = repr((voter.unfiltered, voter.cut, model.config.training_of(voter.settings)))
            groups.setdefault(likeness, {})[name] = voter
    workspace = fit.workspace
    stages = list[network_training.Stage]()
    workspace = replace(workspace, snapshot=lambda: pack(model, for_file=False)) if workspace.folder else workspace
    for k, group in enumerate(groups.values()):
        name, first = next(iter(group.items()))
        report, network_stages = network_training.plan(
            list(group.values()),
            first.part_of(data),
            fit.spec.training[name],
            workspace.named(name) if k else workspace,
            warm,
        )
        model.report = model.report | report
        stages = stages + network_stages
    return stages


def _warn_if_the_pool_is_set_aside(ensemble: Ensemble) -> None:
    learners = [voter for voter in ensemble.members.values() if not isinstance(voter, PriorVoter)]
    if all(isinstance(voter, CovarianceVoter) and voter.has_started_afresh for voter in learners):
        warn("The pool gets no weight in at least one fit: left-out training trials are predicted better without it.")


def clean_as_a_fit(config: Config, trials: Trials, init: Model | None, cache: SessionCache) -> Cleaned:
    """trials: as `usable` gives them. For fine-tuning, they are first brought into the model's form."""
    if init is None:
        return clean_for(config, trials, cache.screenings)
    return clean_for(config, in_the_models_form(trials, init)[1], cache.screenings, init.info)


def _start(fit: Fit) -> tuple[Model, list[network_training.Stage]]:
    """Do all but train the networks, so that their checkpoints hold the other voters fitted."""
    config = fit.spec.config.replacing(data=fit.spec.config.data.of_the_model())
    given = usable(fit.trials, config)  # as they came: digests do not survive resampling
    cleaned = clean_as_a_fit(config, given, fit.init, fit.cache)
    trials = cleaned.trials
    electrodes = cleaned.electrodes
    selected = None
    if fit.init is None and (config.select.channels or config.select.bands):
        config, trials, selected = select(config, trials, fit.cache)
        electrodes = electrodes and electrodes.pick(match_channels(trials.channels, cleaned.trials.channels))
    signal, trials = in_the_models_form(trials, fit.init)
    ensemble = build_ensemble(config, signal)
    if config.needs_labels and fit.init is None:  # the chosen electrodes may lack those that the prior needs
        idle = priors_that_cannot_vote(ensemble)
        ensemble.remove(idle)
        config = config.without(idle)

    start = fit.init
    if fit.spec.pool_use is PoolUse.PRETRAIN_ONCE:
        start = _pretrained(fit, config, signal, ensemble.preprocessor.spec.channels)
        fit = replace(fit, pool=None)
    if start is not None:
        for name, voter in start.ensemble.members.items():
            ensemble.members[name].load_state_dict(copy.deepcopy(voter.state_dict()))

    ensemble.to(resolve_device(config.training))
    data, reference, quality = _training_set(ensemble, trials, signal, config, fit)
    n_trials = (start.info.n_trials if start else 0) + len(trials) + (len(data.pool) if data.pool else 0)
    seen = _seen(fit, given, signal.channels, start)
    info = ModelInfo(config.model, signal, reference, config.align.mode, fit.spec.config.data.events, seen, n_trials)
    info = replace(info, electrodes=electrodes, fill_share=config.cleaning.fill or 0.0)
    report = FitReport(quality=quality, selected=selected, rank=_rank(data), n_trials=n_trials)
    model = Model(config, info, ensemble, report, usercode.given_objects(all_code(config)))
    for voter in ensemble.members.values():
        if isinstance(voter, NetworkVoter):
            voter.take_scale(signal.amplitude * reference.spread)
        else:
            model.report |= voter.fit(voter.part_of(data), warm=start is not None)
    ensemble.weigh(n_trials)
    if data.pool is not None:
        _warn_if_the_pool_is_set_aside(ensemble)
    return model, _plan_networks(model, data, fit, warm=start is not None)


def fit_models(fits: Sequence[Fit]) -> list[Model]:
    """Fit each as it would be alone, but train networks of one shape at once."""
    with memory_advice(), torch.random.fork_rng(devices=[]):
        started = [_start(fit) for fit in fits]
        for turn in zip_longest(*(stages for _, stages in started)):
            network_training.train([stage for stage in turn if stage])
    for model, stages in started:
        first_stages = [
            stage for stage in stages if stage.voters is stages[0].voters
        ]  # the report shows the first networks'
        model.report |= FitReport(history=first_stages[-1].history if first_stages else None)
        for voter in (voter for stage in stages for voter in stage.voters):
            model.report |= voter.learned_bands()
        model.ensemble.eval()
    return [model for model, _ in started]


def fit_model(config: Config, trials: Trials, **more: Any) -> Model:
    """Takes what `Fit.alone` takes."""
    return fit_models([Fit.alone(config, trials, **more)])[0]
