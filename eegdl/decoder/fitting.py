"""Fits a model: here is every step that sees training trials, in order."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any, NamedTuple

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
from eegdl.decoder.people import grown, people_of, roster, with_n_subjects
from eegdl.decoder.pretraining_cache import load_or_pretrain
from eegdl.decoder.selection import select
from eegdl.decoder.spec import ModelSpec, PoolUse, specify, specify_pretraining
from eegdl.decoder.training_sets import conform_pool, make_pool, make_training_set, make_unlabelled, origins_of
from eegdl.errors import warn
from eegdl.functional.covariance import covariance
from eegdl.online.alignment import Reference
from eegdl.online.info import ModelInfo
from eegdl.shortage import naming_shortages
from eegdl.training.class_weights import class_weights
from eegdl.training.devices import resolve_device
from eegdl.training.workspace import Workspace
from eegdl.voters import network_training
from eegdl.voters.base import FitReport
from eegdl.voters.covariance import CovarianceVoter
from eegdl.voters.network import NetworkVoter
from eegdl.voters.prior import PriorVoter
from eegdl.voters.training_set import TrainingSet

_RANK_TOLERANCE = 1e-5  # of the largest eigenvalue


@dataclass(frozen=True)
class Fit:
    """What one model learns from: `trials`, other people's `pool`, and a model `init` to start from.

    unlabelled: further trials, for a network's own training step.
    """

    spec: ModelSpec
    trials: Trials
    pool: Trials | None = None
    init: Model | None = None
    workspace: Workspace = field(default_factory=Workspace)
    cache: SessionCache = field(default_factory=SessionCache)
    unlabelled: Trials | None = None

    @classmethod
    def alone(
        cls, config: Config, trials: Trials, pool: Trials | None = None, init: Model | None = None, **fields: Any
    ) -> "Fit":
        """Return a fit that is no part of an experiment, as checks and benchmarks make. fields: the further ones."""
        n_subjects = len(np.unique(trials.origin.subject))
        spec = specify(config, trials.channels, n_subjects, pool is not None, init)
        if spec.pool_use is PoolUse.NONE:
            pool = None
        return cls(spec, trials, pool, init, **fields)


class _AlignedTrials(NamedTuple):
    """A fit's training set with its pool, the mean of its sessions' references, and the report's `quality`."""

    data: TrainingSet
    reference: Reference
    pool_quality: dict[str, object] | None


class _StartedFit(NamedTuple):
    """A model that is fitted but for its networks, and the stages that will train those."""

    model: Model
    stages: list[network_training.Stage]


def _set_class_weights(data: TrainingSet, config: Config, classes: tuple[str, ...]) -> None:
    counts = torch.bincount(data.targets, minlength=len(classes))
    data.class_weights = class_weights(config.class_weights_of(config.training), classes, counts)


def _align(
    ensemble: Ensemble, trials: Trials, signal: Signal, config: Config, fit: Fit, people: Sequence[str]
) -> _AlignedTrials:
    """Align the trials and the fit's pool, and give each its own class weights."""
    unfiltered = any(voter.unfiltered for voter in ensemble.members.values())
    aligner = Aligner(ensemble.preprocessor, config.align.shrinkage, unfiltered)
    by_session = fit.spec.is_pretraining or config.align.mode != "none"
    data, reference = make_training_set(aligner, trials, by_session, fit.cache)
    pool_quality = None
    if fit.pool is not None:
        data.pool, pool_quality = make_pool(aligner, fit.pool, signal, config, fit.cache, people)
    n_pool_sessions = 0
    if data.pool is not None and data.pool.origins is not None:
        n_pool_sessions = int(data.pool.origins[:, 1].max()) + 1
    data.origins = origins_of(trials, people, fit.spec.is_pretraining, n_pool_sessions)
    if fit.unlabelled is not None:
        data.unlabelled = make_unlabelled(aligner, fit.unlabelled, signal, config, fit.cache, reference)
    if config.needs_labels and not fit.spec.is_pool_alone:
        _set_class_weights(data, config, signal.classes)
        if data.pool:
            _set_class_weights(data.pool, config, signal.classes)
    return _AlignedTrials(data, reference, pool_quality)


def _pretrained(fit: Fit, config: Config, signal: Signal, rows: Sequence[str]) -> Model:
    """Return the model that the fit's pool alone gives, for voters that see these `rows`."""
    assert fit.pool is not None
    pool, pool_config = conform_pool(fit.pool, signal, config, rows)
    spec = specify_pretraining(pool_config)
    pretraining = Fit(spec, pool, workspace=fit.workspace.named("pretraining"), cache=fit.cache)
    if fit.unlabelled is not None:  # which the kept models know nothing of
        return fit_models([replace(pretraining, unlabelled=fit.unlabelled)])[0]
    return load_or_pretrain(spec.config, pool, lambda: fit_models([pretraining])[0])


def _rank(data: TrainingSet) -> int:
    """Return the numerical rank of the aligned trials' covariance, in the first band."""
    sums = data.session_sums(lambda x: covariance(x[:, 0]), "the first band's covariance")
    eigenvalues = torch.linalg.eigvalsh(sums.sum(0).cpu().double())
    return int((eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]).sum())


def _seen_trials(trials: Trials, others: Sequence[Trials | None], channels: Sequence[str], start: Model | None) -> Seen:
    """Return the digests of all trials that the model learns from: its own, its start model's and the `others`."""
    seen = Seen.of(trials, channels) | (start.info.seen if start else Seen())
    for other in others:
        if other is not None:
            seen |= Seen.of(other, None if lacking(channels, other.channels) else channels)
    return seen


def _count_trials(data: TrainingSet, start: Model | None) -> int:
    """Return the number of all trials that the model learns from: its own, its start model's and its pool's."""
    n_trials = len(data)
    if start is not None:
        n_trials += start.info.n_trials
    if data.pool is not None:
        n_trials += len(data.pool)
    return n_trials


def _network_groups(model: Model) -> list[dict[str, NetworkVoter]]:
    """Group the networks, by name. Those with the same input and way of training learn from the same batches."""
    groups: dict[str, dict[str, NetworkVoter]] = {}
    for name, voter in model.ensemble.members.items():
        if isinstance(voter, NetworkVoter):
            key = repr((voter.unfiltered, voter.cut, model.config.training_of(voter.settings)))
            if voter.own_network is not None:
                key = name
            groups.setdefault(key, {})[name] = voter
    return list(groups.values())


def _plan_networks(model: Model, data: TrainingSet, fit: Fit, warm: bool) -> list[network_training.Stage]:
    """Set where the model's networks start, add that to its report, and return the stages of their training."""
    workspace = fit.workspace
    if workspace.folder:
        workspace = replace(workspace, snapshot=lambda: pack(model, for_file=False))
    stages = []
    for index, group in enumerate(_network_groups(model)):
        first_name = next(iter(group))
        voters = list(group.values())
        group_workspace = workspace if index == 0 else workspace.named(first_name)
        report, group_stages = network_training.plan(
            voters, voters[0].visible_part(data), fit.spec.training[first_name], group_workspace, warm
        )
        model.report |= report
        stages += group_stages
    return stages


def _warn_if_the_pool_is_set_aside(ensemble: Ensemble) -> None:
    learners = [voter for voter in ensemble.members.values() if not isinstance(voter, PriorVoter)]
    if all(isinstance(voter, CovarianceVoter) and voter.has_discarded_earlier_weights for voter in learners):
        warn("The pool gets no weight in at least one fit: left-out training trials are predicted better without it.")


def clean_as_a_fit(config: Config, trials: Trials, init: Model | None, cache: SessionCache) -> Cleaned:
    """Clean the trials that `usable` gave. For fine-tuning, they are first brought into the model's form."""
    if init is None:
        return clean_for(config, trials, cache.screenings)
    _, trials = in_the_models_form(trials, init)
    return clean_for(config, trials, cache.screenings, init.info)


def _fit_all_but_networks(model: Model, data: TrainingSet, warm: bool, learns: bool) -> None:
    """Fit the voters that need no Lightning if it `learns`, give the networks their scale, and weigh the vote."""
    info = model.info
    for voter in model.ensemble.members.values():
        if isinstance(voter, NetworkVoter):
            voter.take_scale(info.signal.amplitude * info.reference.spread)
        elif learns:
            model.report |= voter.fit(voter.visible_part(data), warm)
    model.ensemble.weigh(info.n_trials)
    if data.pool is not None:
        _warn_if_the_pool_is_set_aside(model.ensemble)


def _people(fit: Fit, trials: Trials, start: Model | None) -> tuple[str, ...]:
    """Return those whom the model to start from knows, then the fit's own, and then its pool's."""
    further = [people_of(trials, fit.spec.is_pretraining)]
    if fit.pool is not None:
        further.append(people_of(fit.pool, is_pool=True))
    return roster(start.info.subjects if start else (), *further)


def _take_weights(ensemble: Ensemble, start: Model) -> None:
    """Copy the start's weights. A network that now has more subjects keeps fresh weights for the new ones."""
    for name, earlier in start.ensemble.members.items():
        voter = ensemble.members[name]
        state = copy.deepcopy(earlier.state_dict())
        if isinstance(voter, NetworkVoter) and "n_subjects" in voter.settings.options:
            state = grown(state, voter.state_dict())
        voter.load_state_dict(state)


def _start_fit(fit: Fit) -> _StartedFit:
    """Do all but train the networks, so that their checkpoints hold the other voters fitted."""
    # Clean the trials, and choose electrodes and bands.
    config = fit.spec.config.replacing(data=fit.spec.config.data.of_the_model())
    learns = not fit.spec.is_pool_alone
    original_trials = usable(fit.trials, config, learns)  # kept for their digests, which do not survive resampling
    cleaned = clean_as_a_fit(config, original_trials, fit.init, fit.cache)
    trials = cleaned.trials
    electrodes = cleaned.electrodes
    selected = None
    if fit.init is None and (config.select.channels or config.select.bands):
        config, trials, selected = select(config, trials, fit.cache)
        if electrodes:
            electrodes = electrodes.pick(match_channels(trials.channels, cleaned.trials.channels))

    # Build the voters.
    signal, trials = in_the_models_form(trials, fit.init)
    ensemble = build_ensemble(config, signal)
    if config.needs_labels and fit.init is None:  # the chosen electrodes may lack those that the prior needs
        idle_priors = priors_that_cannot_vote(ensemble)
        ensemble.remove(idle_priors)
        config = config.without(idle_priors)

    # Give them the weights of the model to start from, if there is one.
    start = fit.init
    if fit.spec.pool_use is PoolUse.PRETRAIN_ONCE:
        start = _pretrained(fit, config, signal, ensemble.preprocessor.spec.channels)
        fit = replace(fit, pool=None)
    people = _people(fit, trials, start)
    sized = with_n_subjects(config, len(people))
    if sized != config:
        config, ensemble = sized, build_ensemble(sized, signal)
    if start is not None:
        _take_weights(ensemble, start)

    # Align the trials, and describe the model.
    ensemble.to(resolve_device(config.training))
    data, reference, pool_quality = _align(ensemble, trials, signal, config, fit, people)
    if electrodes and not any(voter.unfiltered for voter in ensemble.members.values()):
        electrodes = electrodes.for_a_model_up_to(max(high for _, high in config.filterbank.spans))
    info = ModelInfo(
        model=config.model,
        signal=signal,
        reference=reference,
        align=config.align.mode,
        events=fit.spec.config.data.events,
        seen=_seen_trials(original_trials, (fit.pool, fit.unlabelled), signal.channels, start),
        n_trials=_count_trials(data, start),
        electrodes=electrodes,
        fill_share=config.cleaning.fill or 0.0,
        is_padded=cleaned.is_padded,
        subjects=people if ensemble.own_networks else (),
    )
    report = FitReport(quality=pool_quality, selected=selected, rank=_rank(data), n_trials=info.n_trials)
    model = Model(config, info, ensemble, report, usercode.user_objects(all_code(config)))

    warm = start is not None
    _fit_all_but_networks(model, data, warm, learns)
    return _StartedFit(model, _plan_networks(model, data, fit, warm) if learns else [])


def _finish_fit(model: Model, stages: list[network_training.Stage]) -> None:
    """Add the trained stages to the report. Its history is the last stage's of the first networks.

    A network with its own training counts as the first, as only its history holds what the user has logged.
    """
    own_first = sorted(stages, key=lambda stage: stage.voters[0].own_network is None)
    of_the_first_networks = [stage for stage in stages if stage.voters is own_first[0].voters]
    if of_the_first_networks:
        model.report |= FitReport(history=of_the_first_networks[-1].history)
    for stage in stages:
        for voter in stage.voters:
            model.report |= voter.learned_bands()
    model.ensemble.eval()


def fit_models(fits: Sequence[Fit]) -> list[Model]:
    """Fit each as it would be alone, but train networks of one shape at once."""
    with naming_shortages("fitting the model"), torch.random.fork_rng(devices=[]):
        started_fits = [_start_fit(fit) for fit in fits]
        # All models' first stages are trained, then all their second ones, and so on.
        for stages in zip_longest(*(started.stages for started in started_fits)):
            network_training.train([stage for stage in stages if stage is not None])
    for started in started_fits:
        _finish_fit(started.model, started.stages)
    return [started.model for started in started_fits]


def fit_model(config: Config, trials: Trials, **fields: Any) -> Model:
    """Fit one model outside an experiment. It takes what `Fit.alone` takes."""
    return fit_models([Fit.alone(config, trials, **fields)])[0]
