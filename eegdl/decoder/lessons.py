"""From trials to aligned lessons."""

from dataclasses import replace

import numpy as np
import torch

from eegdl.data.cache import allocate
from eegdl.data.trials import Trials
from eegdl.decoder.alignment import Reference, mean_covariance, whitener
from eegdl.decoder.config import Config
from eegdl.decoder.model import as_tensor
from eegdl.decoder.pipeline import FrontEnd
from eegdl.decoder.signal import Signal
from eegdl.decoder.voters.base import Lesson
from eegdl.errors import EegdlError, listing, warn
from eegdl.functional.covariance import covariance

_CHUNK = 16
_KEPT_BYTES = 256 << 20  # filtered trials are kept between the two passes up to this size


def _groups(trials: Trials) -> list[np.ndarray]:
    """Sessions that each get their own mean. Those that lack a class share one: their own would erase that class."""
    targets, n_classes = trials.targets, len(set(trials.labels.tolist()))
    sessions = trials.origin.sessions()
    whole = [index for index in sessions if len(np.unique(targets[index])) == n_classes]
    partial = [index for index in sessions if len(np.unique(targets[index])) < n_classes]
    if not partial:
        return whole
    rest = np.sort(np.concatenate(partial))
    return [*whole, rest] if len(np.unique(targets[rest])) == n_classes else [np.arange(len(trials))]


@torch.no_grad()
def _align_group(front: FrontEnd, trials: Trials, index: np.ndarray, shrinkage: float, out: torch.Tensor) -> Reference:
    """Whiten the trials at `index` by their own mean into `out`, and describe that mean."""
    chunks = [index[start : start + _CHUNK] for start in range(0, len(index), _CHUNK)]
    keep = out[0].nbytes * len(index) * trials.shape[1] / out.shape[2] < _KEPT_BYTES
    kept, covariances = [], []
    for chunk in chunks:
        banded = front(as_tensor(trials.data[chunk]))
        covariances.append(covariance(banded).numpy())
        kept.append(banded if keep else None)
    reference = Reference.fit(np.concatenate(covariances), trials.targets[index], shrinkage)
    white = as_tensor(whitener(reference.mean))
    for chunk, banded in zip(chunks, kept, strict=True):
        out[chunk] = front.align(front(as_tensor(trials.data[chunk])) if banded is None else banded, white)
    return reference


def _blocks(trials: Trials) -> np.ndarray:
    """Where a class is one block, leaving that out would leave nothing to learn it from: trials then stand alone."""
    blocks, targets = trials.origin.blocks(), trials.targets
    spread = all(len(np.unique(blocks[targets == k])) > 1 for k in np.unique(targets))
    return blocks if spread else np.arange(len(trials))


def make_lesson(front: FrontEnd, trials: Trials, shrinkage: float, by_session: bool) -> tuple[Lesson, Reference]:
    layout = front.layout
    x = torch.from_numpy(allocate((len(trials), len(layout.bands), len(layout.channels), layout.n_samples)))
    groups = _groups(trials) if by_session else [np.arange(len(trials))]
    parts = [_align_group(front, trials, index, shrinkage, x) for index in groups]
    reference = Reference(
        mean_covariance(np.stack([part.mean for part in parts]), 0),
        np.mean([part.class_distance for part in parts], 0),
        np.mean([part.trial_distance for part in parts], 0),
        shrinkage,
    )
    targets, subjects, blocks = map(
        torch.from_numpy, (trials.targets, trials.origin.groups("subject"), _blocks(trials))
    )
    return Lesson(x, targets, subjects, blocks), reference


def pool_lesson(
    front: FrontEnd, pool: Trials, signal: Signal, config: Config
) -> tuple[Lesson, dict[str, object] | None]:
    """Align other people's trials, and rate them if the config asks for that."""
    known = np.isin(pool.labels, signal.classes)
    if missing := set(signal.classes) - set(pool.labels.tolist()):
        raise EegdlError(f"The pool has no trials of class {listing(sorted(missing))}; it has {listing(pool.classes)}.")
    try:
        pool = signal.conform(replace(pool[known], classes=signal.classes))
    except EegdlError as error:
        raise EegdlError(f"The pool does not fit the training data. {error}") from error
    # Files that name no subject may each be another person's.
    named = pool.origin.subject.astype(str)
    pool = replace(pool, origin=replace(pool.origin, subject=np.where(named == "", pool.origin.file, named)))
    lesson, _ = make_lesson(front, pool, config.align.shrinkage, by_session=True)
    if config.csp.quality is None:
        return lesson, None
    if pool.baseline is None:
        warn("Trial quality cannot be computed: the pool has no samples before the cue. All its trials are used.")
        return lesson, None
    from eegdl.classical.quality import trial_quality

    quality = trial_quality(pool, average=config.reference == "average")
    lesson.good = torch.from_numpy(quality > config.csp.quality)
    if not lesson.good.any():
        warn(f"No pool trial has a quality above {config.csp.quality:g}, so CSP uses none of them.")
    return lesson, {"values": quality[np.isfinite(quality)].round(3).tolist(), "threshold": config.csp.quality}
