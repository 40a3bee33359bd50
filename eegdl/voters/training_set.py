"""Holds the aligned trials that voters learn from, session by session, so that fits share each session's work."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from eegdl.data.memory.large_arrays import allocate, release_pages
from eegdl.functional.covariance import covariance
from eegdl.training import devices
from eegdl.training.footprint import bytes_made_by
from eegdl.voters.inputs import Cut

Result = TypeVar("Result")
FLOAT32_BYTES = 4
_CACHED_RESULTS = 20  # for each session; a fit of the default uses a dozen
_SESSIONS_IN_A_RUN = 6  # see `TrainingSet.sum_over_trials`
_SMALLEST_CHUNK = 16  # trials
_MOST_CHUNK_BYTES = 64 << 20


def chunk_size(trial: Tensor, device: torch.device, function: Callable[[Tensor], object] = torch.clone) -> int:
    """Return how many trials like `trial` to give `function` at once.

    Few stay in a CPU's cache. Elsewhere many save launches, as long as all that `function` makes of them fits in a
    quarter of the free memory. That is measured on two trials: a tangent space can take a hundred times their size.
    """
    if device.type == "cpu":
        return _SMALLEST_CHUNK
    free_bytes = devices.free_memory(device)
    two_trials = torch.stack([trial, trial]).to(device)
    working_bytes = bytes_made_by(function, two_trials) // 2
    most_input_bytes = min(_MOST_CHUNK_BYTES, free_bytes // 32)
    most_by_input = most_input_bytes // (FLOAT32_BYTES * trial.numel())
    most_by_work = free_bytes // 4 // max(1, working_bytes)
    return max(_SMALLEST_CHUNK, min(most_by_input, most_by_work))


def allocate_tensor(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Return an empty tensor: on `device` if it fits there, and otherwise in the host's memory or on its disk."""
    if device.type != "cpu" and devices.has_room(device, math.prod(shape)):
        return torch.empty(shape, device=device)
    return torch.from_numpy(allocate(shape))


@dataclass(eq=False)
class AlignedSession:
    """Trials that were aligned by their own mean. Every fit that trains on just these trials shares them.

    x: (trials, bands, channels, samples). unfiltered: `x` without the filter bank, if a voter needs that.
    """

    x: Tensor
    unfiltered: Tensor | None = None
    _results: dict[Hashable, Any] = field(default_factory=dict)

    def cached(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Compute something once. `key` must name all that it depends on, besides these trials.

        The results that were unused longest are dropped.
        """
        if key not in self._results:
            self._results[key] = compute()
        result: Result = self._results.pop(key)
        self._results[key] = result  # now the newest
        for old_key in list(self._results)[:-_CACHED_RESULTS]:
            del self._results[old_key]
        return result

    @torch.no_grad()
    def each(self, function: Callable[[Tensor], Tensor], device: torch.device, result_device: torch.device) -> Tensor:
        """Apply `function` on `device`, a few trials at a time, and gather the results on `result_device`."""
        chunks = self.x.split(chunk_size(self.x[0], device, function))
        result = torch.cat([function(chunk.to(device)).to(result_device) for chunk in chunks])
        release_pages()
        return result

    def without_filters(self) -> "AlignedSession":
        assert self.unfiltered is not None
        return self.cached("unfiltered", partial(AlignedSession, self.unfiltered))

    def cropped(self, cut: Cut) -> "AlignedSession":
        return self.cached(repr(cut), lambda: AlignedSession(cut(self.x)))


class _CachedSum:
    """The latest sum over some sessions, which holds as long as it is asked of the very same tensors."""

    def __init__(self) -> None:
        self.tensors: Sequence[Tensor] = ()  # it holds them, so that their ids are not used again
        self.value = torch.zeros(0)

    def get(self, tensors: Sequence[Tensor], function: Callable[[Tensor], Tensor]) -> Tensor:
        are_the_same = list(map(id, tensors)) == list(map(id, self.tensors))
        if not are_the_same:
            self.value = function(torch.cat(list(tensors)))
            self.tensors = tensors
        return self.value


@dataclass(eq=False)
class TrainingSet:
    """Aligned trials to learn from. They are on `device` if they fit there; the rest stays on the host.

    session_indices: for each of the `sessions`, its trials' places in this set.
    targets: (trials,), each class's index; -1 where a model takes no labels.
    subjects: (trials,), a number for each subject.
    blocks: (trials,). Trials with one number share samples, and are left out together in any inner fold.
    pool: other people's trials, if they enter this fit.
    is_good: (trials,), marks those of a pool that passed the quality filter.
    class_weights: (classes,), unless all count alike.
    origins: (trials, 2), the indices of each one's subject and session that a network's own training step gets.
    unlabelled: further trials for such a step.
    """

    sessions: Sequence[AlignedSession]
    session_indices: Sequence[Tensor]
    targets: Tensor
    subjects: Tensor
    blocks: Tensor
    device: torch.device
    pool: "TrainingSet | None" = None
    is_good: Tensor | None = None
    class_weights: Tensor | None = None
    origins: Tensor | None = None
    unlabelled: "TrainingSet | None" = None

    @classmethod
    def of(cls, x: Tensor, targets: Tensor, subjects: Tensor, blocks: Tensor, device: torch.device) -> "TrainingSet":
        """Return a set of one session, from aligned trials (trials, bands, channels, samples)."""
        return cls([AlignedSession(x)], [torch.arange(len(x))], targets, subjects, blocks, device)

    def __len__(self) -> int:
        return len(self.targets)

    @property
    def trial_shape(self) -> tuple[int, ...]:
        """(bands, channels, samples)."""
        return tuple(self.sessions[0].x.shape[1:])

    def joined(self, by_session: Sequence[Tensor], out: Tensor | None = None) -> Tensor:
        """Put one tensor for each session into one for the set, with the trials in their order."""
        if len(by_session) == 1:
            return by_session[0]
        if out is None:
            out = by_session[0].new_empty(len(self), *by_session[0].shape[1:])
        for indices, tensor in zip(self.session_indices, by_session, strict=True):
            out[indices] = tensor.to(out.device)
            release_pages()
        return out

    @cached_property
    def x(self) -> Tensor:
        """All trials, as (trials, bands, channels, samples). That is a copy, so prefer `each`."""
        if len(self.sessions) == 1:
            return self.sessions[0].x
        out = allocate_tensor((len(self), *self.trial_shape), self.device)
        return self.joined([session.x for session in self.sessions], out)

    def each(self, function: Callable[[Tensor], Tensor], result_device: torch.device | None = None) -> Tensor:
        """Apply `function` to each trial on the device. The result stays there, or goes to `result_device`."""
        result_device = result_device or self.device
        return self.joined([session.each(function, self.device, result_device) for session in self.sessions])

    def each_by_session(self, function: Callable[[Tensor], Tensor], key: Hashable) -> list[Tensor]:
        """Apply `function` to each trial, and return each session's result. It caches that under `key`."""
        device = self.device
        return [session.cached(key, partial(session.each, function, device, device)) for session in self.sessions]

    def sum_over_trials(
        self, function: Callable[[Tensor], Tensor], by_session: Sequence[Tensor], key: Hashable
    ) -> Tensor:
        """Return `function`, which must be a sum over trials, of all that `each_by_session` gave.

        It is added up from runs of a few sessions, whose first caches the run's sum, so the next fold computes little.
        Taking a fold's test trials out of one grand total would be quicker, but would leave their rounding behind.
        """
        total = None
        for start in range(0, len(by_session), _SESSIONS_IN_A_RUN):
            cached_sum = self.sessions[start].cached(("total", key), _CachedSum)
            run_sum = cached_sum.get(by_session[start : start + _SESSIONS_IN_A_RUN], function)
            if total is None:
                total = run_sum.clone()
            else:
                total.add_(run_sum)
        assert total is not None
        return total

    def session_sums(self, function: Callable[[Tensor], Tensor], key: Hashable) -> Tensor:
        """Return the sum of `function` over each session's trials, (sessions, ...). Each caches its own under `key`."""

        def sum_of_chunk(x: Tensor) -> Tensor:
            return function(x).sum(0, keepdim=True)

        def sum_of_session(session: AlignedSession) -> Tensor:
            return session.each(sum_of_chunk, self.device, self.device).sum(0)

        sums = [session.cached(("sum", key), partial(sum_of_session, session)) for session in self.sessions]
        return torch.stack(sums)

    @cached_property
    def covariances(self) -> Tensor:
        """Each trial's, as (trials, bands, channels, channels)."""
        return self.joined(self.each_by_session(covariance, key="covariances"))

    @cached_property
    def block_indices(self) -> list[Tensor]:
        """The trials' indices in each block that has several."""
        _, sizes = self.blocks.unique(return_counts=True)
        has_several = sizes > 1
        by_block = self.blocks.argsort(stable=True)
        in_such_blocks = by_block[has_several.repeat_interleave(sizes)]
        return list(in_such_blocks.split(sizes[has_several].tolist()))

    def trial_weights(self) -> Tensor:
        """Return each trial's class weight, (trials,), scaled to a mean of 1."""
        if self.class_weights is None:
            return torch.ones(len(self))
        weights = self.class_weights[self.targets]
        return weights / weights.mean()

    def take(self, index: Tensor) -> "TrainingSet":
        """Return a copy of these trials as one session, with the same pool and class weights."""
        subset = TrainingSet.of(
            self.x[index], self.targets[index], self.subjects[index], self.blocks[index], self.device
        )
        origins = None if self.origins is None else self.origins[index]
        return replace(
            subset, pool=self.pool, class_weights=self.class_weights, origins=origins, unlabelled=self.unlabelled
        )

    def _map_sessions(self, function: Callable[[AlignedSession], AlignedSession]) -> "TrainingSet":
        """Return this set with `function` applied to its sessions, its pool's and its unlabelled ones."""
        sessions = [function(session) for session in self.sessions]
        pool, unlabelled = (other and other._map_sessions(function) for other in (self.pool, self.unlabelled))
        return replace(self, sessions=sessions, pool=pool, unlabelled=unlabelled)

    def without_filters(self) -> "TrainingSet":
        """Return the same trials without the filter bank, as one band."""
        return self._map_sessions(AlignedSession.without_filters)

    def cropped(self, cut: Cut) -> "TrainingSet":
        if cut == Cut():
            return self
        return self._map_sessions(lambda session: session.cropped(cut))
