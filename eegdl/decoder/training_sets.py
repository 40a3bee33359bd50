"""From trials to aligned training sets."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from eegdl.config.schema import Config
from eegdl.data.cache import allocate
from eegdl.data.positions import interpolation, lacking
from eegdl.data.signal import Signal
from eegdl.data.trials import Trials
from eegdl.decoder.ensemble import Preprocessor
from eegdl.decoder.model import as_tensor, for_alignment
from eegdl.errors import EegdlError, listing, warn
from eegdl.functional.covariance import covariance
from eegdl.online.alignment import Reference, mean_covariance
from eegdl.training.devices import has_room
from eegdl.voters.base import InputSpec, TrainingSet, chunk_size

_KEPT_VALUES = 64 << 20  # filtered trials are kept between the two passes up to this size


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


def _room(count: int, spec: InputSpec, device: torch.device) -> torch.Tensor:
    shape = count, len(spec.bands), len(spec.channels), spec.n_samples
    if device.type != "cpu" and has_room(device, math.prod(shape)):
        return torch.empty(shape, device=device)
    return torch.from_numpy(allocate(shape))


@torch.no_grad()
def _align_group(
    preprocessor: Preprocessor, trials: Trials, index: np.ndarray, shrinkage: float, outputs: list[torch.Tensor]
) -> Reference:
    """Whiten the trials at `index` by their own mean into `outputs`, and describe that mean."""
    device, values = (
        preprocessor.rows.device,
        outputs[0][0].numel() * len(index) * trials.shape[1] // outputs[0].shape[2],
    )
    size = chunk_size(as_tensor(trials.data[index[0]], device), device, preprocessor.filter)
    keep = values < _KEPT_VALUES and has_room(device, 2 * values)
    chunks, kept, covariances = [index[start : start + size] for start in range(0, len(index), size)], [], []
    for chunk in chunks:
        filtered = preprocessor.filter(as_tensor(trials.data[chunk], device))
        covariances.append(covariance(filtered[0]))
        kept.append(filtered if keep else None)
    reference, white = Reference.fit(for_alignment(torch.cat(covariances)), trials.targets[index], shrinkage)
    for chunk, held in zip(chunks, kept, strict=True):
        for out, x in zip(outputs, held or preprocessor.filter(as_tensor(trials.data[chunk], device)), strict=False):
            out[torch.from_numpy(chunk)] = preprocessor.align(x, as_tensor(white, device)).to(out.device)
    return reference


def _blocks(trials: Trials) -> np.ndarray:
    """Where a class is one block, leaving that out would leave nothing to learn it from: trials then stand alone."""
    blocks, targets = trials.origin.blocks(), trials.targets
    spread = all(len(np.unique(blocks[targets == k])) > 1 for k in np.unique(targets))
    return blocks if spread else np.arange(len(trials))


def make_training_set(
    preprocessor: Preprocessor, trials: Trials, shrinkage: float, by_session: bool, unfiltered: bool = False
) -> tuple[TrainingSet, Reference]:
    specs, device = [preprocessor.spec, *[preprocessor.unfiltered_spec] * unfiltered], preprocessor.rows.device
    outputs = [_room(len(trials), spec, device) for spec in specs]
    groups = _groups(trials) if by_session else [np.arange(len(trials))]
    parts = [_align_group(preprocessor, trials, index, shrinkage, outputs) for index in groups]
    reference = Reference(
        mean_covariance(np.stack([part.mean for part in parts]), 0),
        np.mean([part.class_distance for part in parts], 0),
        np.mean([part.trial_distance for part in parts], 0),
        shrinkage,
    )
    targets, subjects, blocks = map(
        torch.from_numpy, (trials.targets, trials.origin.groups("subject"), _blocks(trials))
    )
    return TrainingSet(outputs[0], targets, subjects, blocks, device, outputs[1] if unfiltered else None), reference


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
            signal = replace(signal, channels=pool.channels, amplitude=Signal.of(pool).amplitude)
            config = config.model_copy(update={"electrodes": list(rows)})
        pool = signal.conform(replace(pool[known], classes=signal.classes))
    except EegdlError as error:
        raise EegdlError(f"The pool does not fit the training data. {error}") from error
    # Files that name no subject may each be another person's.
    named = pool.origin.subject.astype(str)
    return replace(pool, origin=replace(pool.origin, subject=np.where(named == "", pool.origin.file, named))), config


def make_pool(
    preprocessor: Preprocessor, pool: Trials, signal: Signal, config: Config, unfiltered: bool
) -> tuple[TrainingSet, dict[str, object] | None]:
    """Align other people's trials, and rate them if the config asks for that."""
    pool, config = conform_pool(pool, signal, config, preprocessor.spec.channels)
    if pool.channels != signal.channels:
        preprocessor = Preprocessor(config, Signal.of(pool)).to(preprocessor.rows.device)
    data, _ = make_training_set(preprocessor, pool, config.align.shrinkage, True, unfiltered)
    if config.csp.quality is None:
        return data, None
    if pool.baseline is None:
        warn("Trial quality cannot be computed: the pool has no samples before the cue. All its trials are used.")
        return data, None
    from eegdl.classical.quality import trial_quality

    quality = trial_quality(pool, average=config.reference == "average")
    data.good = torch.from_numpy(quality > config.csp.quality)
    if not data.good.any():
        warn(f"No pool trial has a quality above {config.csp.quality:g}, so CSP uses none of them.")
    return data, {"values": quality[np.isfinite(quality)].round(3).tolist(), "threshold": config.csp.quality}
