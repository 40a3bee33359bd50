"""Filtering and aligning each session once, for all the fits that train on it.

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
from eegdl.online.alignment import Reference
from eegdl.progress import counted
from eegdl.training.devices import has_room
from eegdl.voters.training_set import AlignedSession, chunk_size, room_for

_KEPT_VALUES = 64 << 20  # filtered trials are kept between the two passes up to this size
_LEAST_CACHE_BYTES = 256 << 20


class Prepared(NamedTuple):
    """reference: the session's mean covariance, of its samples in volts times `gain`."""

    session: AlignedSession
    reference: Reference
    gain: float

    @property
    def n_bytes(self) -> int:
        return sum(4 * x.numel() for x in (self.session.x, self.session.unfiltered) if x is not None)

    def reference_at(self, gain: float) -> Reference:
        return replace(self.reference, mean=self.reference.mean * (gain / self.gain) ** 2)


@dataclass(frozen=True)
class Aligner:
    """shrinkage: of a session's mean covariance. unfiltered: also align the signal without the filter bank."""

    preprocessor: Preprocessor
    shrinkage: float
    unfiltered: bool = False

    def key(self, trials: Trials) -> bytes:
        """A digest of all that `prepare` reads."""
        settings = self.preprocessor.description, str(self.preprocessor.rows.device), self.shrinkage, self.unfiltered
        return hashlib.blake2b(
            b"".join([repr(settings).encode(), trials.targets.tobytes(), *trials.digests()])
        ).digest()

    @torch.no_grad()
    def prepare(self, trials: Trials) -> Prepared:
        """Whiten the trials by their own mean. Their scale is their own too, so that no other session counts."""
        preprocessor = copy.copy(self.preprocessor)
        preprocessor.gain = 1 / (typical_amplitude(trials.data) or 1.0)
        device = preprocessor.rows.device
        specs = [preprocessor.spec, preprocessor.unfiltered_spec] if self.unfiltered else [preprocessor.spec]
        outputs = [room_for((len(trials), *spec.shape), device) for spec in specs]

        size = chunk_size(as_tensor(trials.data[0], device), device, preprocessor.filter)
        chunks = [slice(start, start + size) for start in range(0, len(trials), size)]

        def filter_chunks() -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
            return (preprocessor.filter(as_tensor(trials.data[chunk], device)) for chunk in chunks)

        n_values = len(trials) * len(specs[0].bands) * len(trials.channels) * specs[0].n_samples
        kept = list(filter_chunks()) if n_values < _KEPT_VALUES and has_room(device, 2 * n_values) else None
        covariances = torch.cat([covariance(banded) for banded, _ in kept or filter_chunks()])
        reference, whitener = Reference.fit(for_alignment(covariances), trials.targets, self.shrinkage)
        for chunk, filtered in zip(chunks, kept or filter_chunks(), strict=True):
            for out, x in zip(outputs, filtered, strict=False):
                out[chunk] = preprocessor.align(x, as_tensor(whitener, device)).to(out.device)
        release_pages()
        session = AlignedSession(outputs[0], outputs[1] if self.unfiltered else None)
        return Prepared(session, reference, preprocessor.gain)


@dataclass(eq=False)
class SessionCache:
    """Holds twice what the largest fit has used, which is room for a whole study. What was unused longest goes first.

    ratings: the quality of each pool's trials. screenings: what has failed in each session.
    """

    screenings: ScreeningCache = field(default_factory=ScreeningCache)
    ratings: dict[Any, np.ndarray] = field(default_factory=dict)
    _prepared: dict[bytes, Prepared] = field(default_factory=dict)
    _most_bytes: int = _LEAST_CACHE_BYTES

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Another process gets an empty one."""
        return SessionCache, ()

    def prepared(self, aligner: Aligner, sessions: Sequence[Trials]) -> list[Prepared]:
        keys = [aligner.key(trials) for trials in sessions]
        missing = {key: trials for key, trials in zip(keys, sessions, strict=True) if key not in self._prepared}
        for key in counted("Sessions aligned", list(missing)):
            self._prepared[key] = aligner.prepare(missing[key])
        for key in keys:  # to the end of the queue
            self._prepared[key] = self._prepared.pop(key)
        wanted = [self._prepared[key] for key in keys]
        self._most_bytes = max(self._most_bytes, 2 * sum(part.n_bytes for part in wanted))
        n_bytes = sum(part.n_bytes for part in self._prepared.values())
        while n_bytes > self._most_bytes:
            n_bytes -= self._prepared.pop(next(iter(self._prepared))).n_bytes
        return wanted
