"""Keeps digests of the trials that a model has seen, to recognise them when it is tested."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eegdl.data.checks.digests import NO_DIGEST, digests_of_every_piece, is_among, rows_with_signal, spaced_digests
from eegdl.data.electrodes.channels import match_channels, standard_name
from eegdl.data.memory.shared import of_each_trial
from eegdl.data.trials import Trials

_DIGESTED_CHANNELS = 2  # so that one dead electrode hides no trial
UNVOUCHED = (
    "was saved before models kept digests of their training trials, or started from one that was. So the score "
    "cannot be vouched for: it is inflated if that model was trained on any of these trials"
)


def _union(*digests: np.ndarray) -> np.ndarray:
    """Return each digest once, sorted. On a study's hundred thousand, `np.unique` takes twenty times as long."""
    ordered = np.sort(np.concatenate(digests))
    return np.delete(ordered, np.flatnonzero(ordered[1:] == ordered[:-1]))


@dataclass(frozen=True, eq=False)
class Seen:
    """Digests of trials: of the signal at each cue, whatever window was cut, and of pieces of a few `channels`.

    complete: False where a model has also seen trials of which there is no record.
    """

    digests: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))
    channels: tuple[str, ...] = ()
    complete: bool = True

    @classmethod
    def of(cls, trials: Trials, channels: Sequence[str] | None = None) -> "Seen":
        """Return the digests of these trials. channels: those that later trials are sure to have."""
        usable_rows = match_channels(channels or trials.channels, trials.channels)
        rows = rows_with_signal(trials.data, _DIGESTED_CHANNELS, usable_rows)

        def digests_of_trial(trial: np.ndarray) -> np.ndarray:
            return spaced_digests(trial[rows], trials.sfreq).ravel()

        piece_digests = of_each_trial(trials.data, ("pieces", *rows), digests_of_trial)
        digests = _union(trials.origin.cue, *piece_digests)
        names = tuple(standard_name(trials.channels[row]) for row in rows)
        return cls(digests[digests != NO_DIGEST], names)

    def __or__(self, other: "Seen") -> "Seen":
        channels = tuple(dict.fromkeys(self.channels + other.channels))
        return Seen(_union(self.digests, other.digests), channels, self.complete and other.complete)

    def knows(self, trials: Trials, whole_blocks: bool = True) -> np.ndarray:
        """Mark the trials that were seen, wholly or in part, and with `whole_blocks` the rest of their blocks."""
        rows = [row for row, name in enumerate(trials.channels) if standard_name(name) in self.channels]
        if not rows:  # the channels were renamed
            rows = list(range(len(trials.channels)))
        is_known = is_among(trials.origin.cue, self.digests)
        if len(self.digests):
            for trial, piece_digests in enumerate(digests_of_every_piece(trials.data, rows)):
                is_known[trial] |= is_among(piece_digests, self.digests).any()
        if not whole_blocks:
            return is_known
        blocks = trials.origin.blocks()
        return np.isin(blocks, blocks[is_known])

    def to_json(self) -> dict[str, Any]:
        text = base64.b64encode(self.digests.astype("<u8").tobytes()).decode()
        return {"digests": text, "channels": self.channels, "complete": self.complete}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Seen":
        stored = np.frombuffer(base64.b64decode(content["digests"]), "<u8").astype(np.uint64)
        return cls(stored, tuple(content["channels"]), content["complete"])
