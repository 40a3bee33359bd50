"""Turns trials, and a pool's, into aligned training sets."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from eegdl.config.schema import Config
from eegdl.data.electrodes.channels import lacking
from eegdl.data.electrodes.positions import interpolation
from eegdl.data.signal import Signal
from eegdl.data.trials import Trials
from eegdl.decoder.aligning import Aligner, SessionCache
from eegdl.decoder.cleaning import clean_for
from eegdl.decoder.ensemble import Preprocessor
from eegdl.decoder.people import people_of
from eegdl.errors import EegdlError, listing, warn
from eegdl.online.alignment import Reference, mean_covariance
from eegdl.voters.training_set import TrainingSet


class _AlignmentGroups(NamedTuple):
    """The indices of the trials that are aligned together.

    complete: those with every class, each aligned by its own mean.
    incomplete: sessions that lack a class, which their own mean would erase.
    """

    complete: list[np.ndarray]
    incomplete: list[np.ndarray]


def _alignment_groups(trials: Trials) -> _AlignmentGroups:
    """Group the trials: as a rule, by session.

    A person's sessions that lack a class are one group if they have every class together, as with a file for each.
    If no group is complete, all trials are one.
    """
    targets = trials.targets
    n_classes = len(set(trials.labels.tolist()))

    def has_every_class(indices: np.ndarray) -> bool:
        return len(np.unique(targets[indices])) == n_classes

    groups = _AlignmentGroups([], [])
    lacking_by_subject = defaultdict(list)
    for indices in trials.origin.sessions():
        if has_every_class(indices):
            groups.complete.append(indices)
        else:
            lacking_by_subject[trials.origin.subject[indices[0]]].append(indices)
    for sessions in lacking_by_subject.values():
        merged = np.sort(np.concatenate(sessions))
        if has_every_class(merged):
            groups.complete.append(merged)
        else:
            groups.incomplete.extend(sessions)
    if not groups.complete:
        return _AlignmentGroups([np.arange(len(trials))], [])
    return groups


def incomplete_session_remarks(trials: Trials) -> Iterator[str]:
    """Yield a remark if any session lacks a class, and so is not aligned by its own mean."""
    incomplete = _alignment_groups(trials).incomplete
    if not incomplete:
        return
    descriptions = []
    for indices in incomplete:
        absent = sorted(set(trials.labels.tolist()) - set(trials.labels[indices].tolist()))
        origin = trials.origin
        names = origin.subject[indices[0]], origin.session[indices[0]], Path(origin.file[indices[0]]).name
        descriptions.append(f"{' '.join(filter(None, names))} has no {listing(absent)}")
    yield (
        f"{len(incomplete)} session(s) lack a class: {listing(descriptions, 4)}. Their own mean would erase what "
        "their classes share, so they are aligned as a live session is, starting from the other sessions' mean."
    )


def _blocks(trials: Trials) -> np.ndarray:
    """Return each trial's block, (trials,), which inner folds leave out as a whole.

    Where a class is one block, leaving that out would leave nothing to learn it from: trials then stand alone.
    """
    blocks = trials.origin.blocks()
    targets = trials.targets
    for target in np.unique(targets):
        if len(np.unique(blocks[targets == target])) < 2:
            return np.arange(len(trials))
    return blocks


def _mean_reference(references: Sequence[Reference], shrinkage: float) -> Reference:
    """Return the mean of sessions' references, whose covariances are shrunk already."""
    return Reference(
        mean=mean_covariance(np.stack([reference.mean for reference in references]), 0),
        class_distance=np.mean([reference.class_distance for reference in references], 0),
        trial_distance=np.mean([reference.trial_distance for reference in references], 0),
        shrinkage=shrinkage,
    )


def make_training_set(
    aligner: Aligner, trials: Trials, by_session: bool, cache: SessionCache
) -> tuple[TrainingSet, Reference]:
    """Return the aligned trials, and the mean of their sessions' references. Unless `by_session`, all share one."""
    groups = _AlignmentGroups([np.arange(len(trials))], [])
    if by_session:
        groups = _alignment_groups(trials)
    without_baseline = replace(trials, baseline=None)
    prepared_sessions = cache.prepared(aligner, [without_baseline[indices] for indices in groups.complete])
    references = [prepared.reference_at(aligner.preprocessor.gain) for prepared in prepared_sessions]
    reference = _mean_reference(references, aligner.shrinkage)
    prepared_sessions += [aligner.prepare(without_baseline[indices], reference) for indices in groups.incomplete]
    data = TrainingSet(
        sessions=[prepared.session for prepared in prepared_sessions],
        session_indices=[torch.from_numpy(indices) for indices in groups.complete + groups.incomplete],
        targets=torch.from_numpy(trials.targets),
        subjects=torch.from_numpy(trials.origin.groups("subject")),
        blocks=torch.from_numpy(_blocks(trials)),
        device=aligner.preprocessor.rows.device,
    )
    return data, reference


def warn_of_interpolation(source: str, rows: Sequence[str], recorded: Sequence[str], owner: str) -> None:
    """Warn that `source` has not recorded all the `rows` of `owner`. Raise if they cannot be interpolated."""
    missing = lacking(rows, recorded)
    if missing:
        interpolation(rows, recorded)  # only for its errors
        warn(f"{source} lacks {listing(missing)} of {owner}: interpolated from {listing(recorded)}.")


def conform_pool(pool: Trials, signal: Signal, config: Config, rows: Sequence[str]) -> tuple[Trials, Config]:
    """Return the pool in the form of `signal`, and a config that gives it the same `rows`, even on another headset."""
    is_of_a_known_class = np.isin(pool.labels, signal.classes)
    missing = set(signal.classes) - set(pool.labels.tolist())
    if missing:
        raise EegdlError(f"The pool has no trials of class {listing(sorted(missing))}; it has {listing(pool.classes)}.")
    try:
        if lacking(signal.channels, pool.channels):
            warn_of_interpolation("The pool", rows, pool.channels, "the training data")
            signal = signal.of_another_headset(pool)
            config = config.replacing(electrodes=list(rows))
        pool = replace(pool[is_of_a_known_class], classes=signal.classes)
        pool = signal.conform(pool, allow_nan=config.cleaning.fill is not None)
    except EegdlError as error:
        raise EegdlError(f"The pool does not fit the training data. {error}") from error
    # Files that name no subject may each be another person's.
    subjects = pool.origin.subject.astype(str)
    subjects = np.where(subjects == "", pool.origin.file, subjects)
    return replace(pool, origin=replace(pool.origin, subject=subjects)), config


def origins_of(trials: Trials, people: Sequence[str], is_pool: bool, first_session: int = 0) -> torch.Tensor:
    """Return (trials, 2): each one's place among `people`, and the number of its session."""
    places = {name: place for place, name in enumerate(people)}
    subjects = [places[name] for name in people_of(trials, is_pool).tolist()]
    return torch.from_numpy(np.column_stack([subjects, first_session + trials.origin.groups("subject", "session")]))


def make_unlabelled(
    aligner: Aligner, trials: Trials, signal: Signal, config: Config, cache: SessionCache, reference: Reference
) -> TrainingSet:
    """Clean and align trials without labels as the training trials are: by session, or else by their `reference`."""
    try:
        trials = signal.conform(trials, allow_nan=config.cleaning.fill is not None)
        trials = clean_for(config, trials, cache.screenings).trials
    except EegdlError as error:
        raise EegdlError(f"The unlabelled trials do not fit the training data. {error}") from error
    if config.align.mode != "none":
        return make_training_set(aligner, trials, by_session=True, cache=cache)[0]
    never_moving = replace(reference, class_distance=np.full_like(reference.class_distance, np.inf))
    session = aligner.prepare(trials, never_moving).session
    places = torch.arange(len(trials))
    return TrainingSet([session], [places], -torch.ones_like(places), places, places, aligner.preprocessor.rows.device)


def make_pool(
    aligner: Aligner, pool: Trials, signal: Signal, config: Config, cache: SessionCache, people: Sequence[str]
) -> tuple[TrainingSet, dict[str, object] | None]:
    """Align other people's trials. If `csp.quality` is set, also rate them, and return the report's `quality`."""
    pool, config = conform_pool(pool, signal, config, aligner.preprocessor.spec.channels)
    pool = clean_for(config, pool, cache.screenings).trials
    if pool.channels != signal.channels:
        preprocessor = Preprocessor(config, Signal.of(pool)).to(aligner.preprocessor.rows.device)
        aligner = replace(aligner, preprocessor=preprocessor)
    data, _ = make_training_set(aligner, pool, by_session=True, cache=cache)
    data.origins = origins_of(pool, people, is_pool=True)
    if config.csp.quality is None:
        return data, None
    if pool.baseline is None:
        warn("Trial quality cannot be computed: the pool has no samples before the cue. All its trials are used.")
        return data, None
    from eegdl.classical.quality import trial_quality

    key = pool.fingerprint(), config.reference
    if key not in cache.ratings:
        cache.ratings[key] = trial_quality(pool, average=config.reference == "average")
    quality = cache.ratings[key]
    data.is_good = torch.from_numpy(quality > config.csp.quality)
    if not data.is_good.any():
        warn(f"No pool trial has a quality above {config.csp.quality:g}, so CSP uses none of them.")
    finite_quality = quality[np.isfinite(quality)]
    return data, {"values": finite_quality.round(3).tolist(), "threshold": config.csp.quality}
