"""Makes sure that compared models meet the same trials, though each has its own window and channels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from eegdl.data.checks.digests import connected_groups
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, warn


def _cues(trials: Trials) -> list[tuple[str, float]]:
    """Return each trial's file and onset."""
    return list(zip(trials.origin.file.tolist(), trials.origin.onset.tolist(), strict=True))


def same_cues(trials: Trials, others: Trials) -> np.ndarray:
    """Mark the trials whose cue is among those of `others`. Both were cut from the same recordings."""
    known = set(_cues(others))
    return np.array([cue in known for cue in _cues(trials)], bool)


def _pairs_in_one_block(trials: Trials) -> Iterator[tuple[int, int]]:
    """Pair each trial's index with that of the first trial of its block."""
    blocks = trials.origin.blocks()
    _, first_of_block = np.unique(blocks, return_index=True)
    return enumerate(first_of_block[blocks].tolist())


def in_common(cuts: Sequence[Trials]) -> list[Trials]:
    """Keep the cues that every cut has. Trials that share samples in any cut are one block in all.

    cuts: each model's trials, from the same recordings.
    """
    masks = []
    for trials in cuts:
        masks.append(np.all([same_cues(trials, others) for others in cuts], 0))
    if not masks[0].any():
        raise EegdlError("No trial can be cut with the windows of all these models. Check their data.window.")
    most_lost = max(int(np.sum(~is_kept)) for is_kept in masks)
    if most_lost:
        warn(f"Up to {most_lost} trial(s) of a model are left out, as the window or channels of another lose them.")
    cuts = [trials[is_kept] for trials, is_kept in zip(cuts, masks, strict=True)]
    blocks = connected_groups(len(cuts[0]), *map(_pairs_in_one_block, cuts))
    return [replace(trials, origin=replace(trials.origin, block=blocks)) for trials in cuts]
