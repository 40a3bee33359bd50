"""Filters and aligns each session once, for all the fits that train on it.

A session is known by a digest of its trials' samples and labels. So a fit gets only what its own trials gave, and a
session that a split cuts through is aligned anew, on its training part.
"""

import copy
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from eegdl.cleaning.screening import ScreeningCache
from eegdl.data.memory.large_arrays import release_pages
from eegdl.data.signal import typical_amplitude
from eegdl.data.trials import Trials
from eegdl.decoder.ensemble import Preprocessor
from eegdl.decoder.model import as_tensor, for_alignment
from eegdl.functional.covariance import covariance
from eegdl.online.alignment import OnlineAlignment, Reference, mean_covariance, on_host
from eegdl.progress import counted
from eegdl.training.devices import has_room
from eegdl.voters.training_set import FLOAT32_BYTES, AlignedSession, allocate_tensor, chunk_size

_KEPT_VALUES = 64 << 20  # filtered trials are kept between the two passes up to this size
_LEAST_CACHE_BYTES = 256 << 20


class PreparedSession(NamedTuple):
    """A session's aligned trials. reference: its mean covariance, of its samples in volts times `gain`."""

    session: AlignedSession
    reference: Reference
    gain: float

    @property
    def n_bytes(self) -> int:
        n_values = self.session.x.numel()
        if self.session.unfiltered is not None:
            n_values += self.session.unfiltered.numel()
        return FLOAT32_BYTES * n_values

    def reference_at(self, gain: float) -> Reference:
        """Return the reference as it would be at another gain. A covariance grows with the gain's square."""
        return replace(self.reference, mean=self.reference.mean * (gain / self.gain) ** 2)


@dataclass(frozen=True)
class Aligner:
    """Filters one session's trials, and whitens them by their mean covariance.

    shrinkage: of that mean. unfiltered: whether it also aligns the signal without the filter bank.
    """

    preprocessor: Preprocessor
    shrinkage: float
    unfiltered: bool = False

    def key(self, trials: Trials) -> bytes:
        """Return a digest of all that `prepare` reads."""
        settings = (self.preprocessor.description, str(self.preprocessor.rows.device), self.shrinkage, self.unfiltered)
        content = b"".join([repr(settings).encode(), trials.targets.tobytes(), *trials.digests()])
        return hashlib.blake2b(content).digest()

    @torch.no_grad()
    def prepare(self, trials: Trials, start: Reference | None = None) -> PreparedSession:
        """Whiten the trials by their own mean. Their scale is their own too, so that no other session counts.

        It takes two passes over the filtered trials: one for their mean covariance, and one to whiten them.
        start: for a session that lacks a class, the other sessions' reference. The mean then moves from there only as
        far as that lack cannot explain.
        """
        preprocessor = copy.copy(self.preprocessor)
        if start is None:
            preprocessor.gain = 1 / (typical_amplitude(trials.data) or 1.0)
        device = preprocessor.rows.device
        spec = preprocessor.spec
        aligned = allocate_tensor((len(trials), *spec.shape), device)
        aligned_unfiltered = None
        if self.unfiltered:
            aligned_unfiltered = allocate_tensor((len(trials), *preprocessor.unfiltered_spec.shape), device)

        size = chunk_size(as_tensor(trials.data[0], device), device, preprocessor.filter)
        chunks = [slice(start, start + size) for start in range(0, len(trials), size)]

        def filter_chunks() -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
            return (preprocessor.filter(as_tensor(trials.data[chunk], device)) for chunk in chunks)

        kept_chunks = None
        n_values = len(trials) * len(spec.bands) * len(trials.channels) * spec.n_samples
        if n_values < _KEPT_VALUES and has_room(device, 2 * n_values):
            kept_chunks = list(filter_chunks())

        covariances = torch.cat([covariance(banded) for banded, _ in kept_chunks or filter_chunks()])
        reference, whitener = Reference.fit(for_alignment(covariances), trials.targets, self.shrinkage)
        if start is not None:
            own_mean = on_host(mean_covariance(covariances, shrinkage=0))
            whitener = OnlineAlignment(start).whitener_of_session(own_mean, len(trials))

        def align_into(out: torch.Tensor, chunk: slice, x: torch.Tensor) -> None:
            out[chunk] = preprocessor.align(x, as_tensor(whitener, device)).to(out.device)

        for chunk, (banded, unfiltered) in zip(chunks, kept_chunks or filter_chunks(), strict=True):
            align_into(aligned, chunk, banded)
            if aligned_unfiltered is not None:
                align_into(aligned_unfiltered, chunk, unfiltered)
        release_pages()
        return PreparedSession(AlignedSession(aligned, aligned_unfiltered), reference, preprocessor.gain)


@dataclass(eq=False)
class SessionCache:
    """Keeps the work on sessions that the fits of an experiment share.

    Of aligned sessions, it holds twice what the largest fit has used, which is room for a whole study. What was unused
    longest goes first.

    screenings: what has failed in each session. ratings: the quality of each pool's trials.
    """

    screenings: ScreeningCache = field(default_factory=ScreeningCache)
    ratings: dict[Any, np.ndarray] = field(default_factory=dict)
    _prepared: dict[bytes, PreparedSession] = field(default_factory=dict)
    _most_bytes: int = _LEAST_CACHE_BYTES

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Give another process an empty cache."""
        return SessionCache, ()

    def prepared(self, aligner: Aligner, sessions: Sequence[Trials]) -> list[PreparedSession]:
        """Return these sessions aligned. Only those that are not in the cache are computed."""
        keys = [aligner.key(trials) for trials in sessions]
        missing = {key: trials for key, trials in zip(keys, sessions, strict=True) if key not in self._prepared}
        for key in counted("Sessions aligned", list(missing)):
            self._prepared[key] = aligner.prepare(missing[key])
        for key in keys:  # to the end of the queue
            self._prepared[key] = self._prepared.pop(key)
        requested = [self._prepared[key] for key in keys]
        self._most_bytes = max(self._most_bytes, 2 * sum(session.n_bytes for session in requested))
        self._drop_oldest()
        return requested

    def _drop_oldest(self) -> None:
        """Drop sessions until the rest are within the limit."""
        n_bytes = sum(session.n_bytes for session in self._prepared.values())
        while n_bytes > self._most_bytes:
            oldest = next(iter(self._prepared))
            n_bytes -= self._prepared.pop(oldest).n_bytes
