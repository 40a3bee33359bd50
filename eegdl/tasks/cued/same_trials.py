"""Making sure that compared models meet the same trials, though each has its own window and channels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from eegdl.data.checks.digests import linked
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, warn


def _cues(trials: Trials) -> list[tuple[str, float]]:
    return list(zip(trials.origin.file.tolist(), trials.origin.onset.tolist(), strict=True))


def same_cues(trials: Trials, others: Trials) -> np.ndarray:
    """Mark the trials whose cue is among those of `others`. Both were cut from the same recordings."""
    known = set(_cues(others))
    return np.array([cue in known for cue in _cues(trials)], bool)


def _pairs_in_one_block(trials: Trials) -> Iterator[tuple[int, int]]:
    blocks = trials.origin.blocks()
    firsts = np.unique(blocks, return_index=True)[1]
    return enumerate(firsts[blocks].tolist())


def in_common(cuts: Sequence[Trials]) -> list[Trials]:
    """Keep the cues that every cut has. Trials that share samples in any cut are one block in all."""
    kept = [np.all([same_cues(trials, others) for others in cuts], 0) for trials in cuts]
    if not kept[0].any():
        raise EegdlError("No trial can be cut with the windows of all these models. Check their data.window.")
    if lost := max(int(np.sum(~marks)) for marks in kept):
        warn(f"Up to {lost} trial(s) of a model are left out, as the window or channels of another lose them.")
    cuts = [trials[marks] for trials, marks in zip(cuts, kept, strict=True)]
    blocks = linked(len(cuts[0]), *map(_pairs_in_one_block, cuts))
    return [replace(trials, origin=replace(trials.origin, block=blocks)) for trials in cuts]
