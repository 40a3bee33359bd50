"""From trials to aligned training sets."""

from collections.abc import Sequence
from dataclasses import replace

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
from eegdl.errors import EegdlError, listing, warn
from eegdl.online.alignment import Reference, mean_covariance
from eegdl.voters.training_set import TrainingSet


def _groups(trials: Trials) -> list[np.ndarray]:
    """Sessions that each get their own mean. Those that lack a class share one: their own would erase that class."""
    targets = trials.targets
    n_classes = len(set(trials.labels.tolist()))
    sessions = trials.origin.sessions()
    whole = [index for index in sessions if len(np.unique(targets[index])) == n_classes]
    partial = [index for index in sessions if len(np.unique(targets[index])) < n_classes]
    if not partial:
        return whole
    rest = np.sort(np.concatenate(partial))
    return [*whole, rest] if len(np.unique(targets[rest])) == n_classes else [np.arange(len(trials))]


def _blocks(trials: Trials) -> np.ndarray:
    """Where a class is one block, leaving that out would leave nothing to learn it from: trials then stand alone."""
    blocks = trials.origin.blocks()
    targets = trials.targets
    spread = all(len(np.unique(blocks[targets == k])) > 1 for k in np.unique(targets))
    return blocks if spread else np.arange(len(trials))


def make_training_set(
    aligner: Aligner, trials: Trials, by_session: bool, cache: SessionCache
) -> tuple[TrainingSet, Reference]:
    """Return the aligned trials, and the mean of their sessions' references."""
    groups = _groups(trials) if by_session else [np.arange(len(trials))]
    without_rest = replace(trials, baseline=None)
    prepared = cache.prepared(aligner, [without_rest[index] for index in groups])
    references = [part.reference_at(aligner.preprocessor.gain) for part in prepared]
    reference = Reference(
        mean=mean_covariance(np.stack([part.mean for part in references]), 0),
        class_distance=np.mean([part.class_distance for part in references], 0),
        trial_distance=np.mean([part.trial_distance for part in references], 0),
        shrinkage=aligner.shrinkage,
    )
    data = TrainingSet(
        sessions=[part.session for part in prepared],
        members=[torch.from_numpy(index) for index in groups],
        targets=torch.from_numpy(trials.targets),
        subjects=torch.from_numpy(trials.origin.groups("subject")),
        blocks=torch.from_numpy(_blocks(trials)),
        device=aligner.preprocessor.rows.device,
    )
    return data, reference


def tell_of_interpolation(what: str, rows: Sequence[str], present: Sequence[str], whose: str) -> None:
    if missing := lacking(rows, present):
        interpolation(rows, present)
        warn(f"{what} lacks {listing(missing)} of {whose}: interpolated from {listing(present)}.")


def conform_pool(pool: Trials, signal: Signal, config: Config, rows: Sequence[str]) -> tuple[Trials, Config]:
    """The pool in the form of `signal`, and the config that gives it the same `rows`, also from another headset."""
    known = np.isin(pool.labels, signal.classes)
    if missing := set(signal.classes) - set(pool.labels.tolist()):
        raise EegdlError(f"The pool has no trials of class {listing(sorted(missing))}; it has {listing(pool.classes)}.")
    try:
        if lacking(signal.channels, pool.channels):
            tell_of_interpolation("The pool", rows, pool.channels, "the training data")
            signal = signal.of_another_headset(pool)
            config = config.model_copy(update={"electrodes": list(rows)})
        pool = signal.conform(replace(pool[known], classes=signal.classes), config.cleaning.fill is not None)
    except EegdlError as error:
        raise EegdlError(f"The pool does not fit the training data. {error}") from error
    # Files that name no subject may each be another person's.
    named = pool.origin.subject.astype(str)
    return replace(pool, origin=replace(pool.origin, subject=np.where(named == "", pool.origin.file, named))), config


def make_pool(
    aligner: Aligner, pool: Trials, signal: Signal, config: Config, cache: SessionCache
) -> tuple[TrainingSet, dict[str, object] | None]:
    """Align other people's trials, and rate them if the config asks for that."""
    pool, config = conform_pool(pool, signal, config, aligner.preprocessor.spec.channels)
    pool = clean_for(config, pool, cache.screenings).trials
    if pool.channels != signal.channels:
        preprocessor = Preprocessor(config, Signal.of(pool)).to(aligner.preprocessor.rows.device)
        aligner = replace(aligner, preprocessor=preprocessor)
    data, _ = make_training_set(aligner, pool, by_session=True, cache=cache)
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
    data.good = torch.from_numpy(quality > config.csp.quality)
    if not data.good.any():
        warn(f"No pool trial has a quality above {config.csp.quality:g}, so CSP uses none of them.")
    return data, {"values": quality[np.isfinite(quality)].round(3).tolist(), "threshold": config.csp.quality}
