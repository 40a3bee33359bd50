"""The aligned trials that voters learn from, session by session."""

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
_KEPT_RESULTS = 20  # for each session; a fit of the default uses a dozen
_SESSIONS_IN_A_RUN = 6


def chunk_size(trial: Tensor, device: torch.device, function: Callable[[Tensor], object] = torch.clone) -> int:
    """Return how many trials like `trial` to give `function` at once.

    Few stay in a CPU's cache. Elsewhere many save launches, as long as all that `function` makes of them fits in a
    quarter of the free memory. That is measured on two trials: a tangent space can take a hundred times their size.
    """
    if device.type == "cpu":
        return 16
    free = devices.free_memory(device)
    working_bytes = bytes_made_by(function, torch.stack([trial, trial]).to(device)) // 2
    by_input = min(64 << 20, free // 32) // (4 * trial.numel())
    by_peak = free // 4 // max(1, working_bytes)
    return max(16, min(by_input, by_peak))


def room_for(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """An empty tensor: on `device` if it fits there, and otherwise in the host's memory or on its disk."""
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

    def keep(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Compute something once. `key` must name all that it depends on, besides these trials."""
        result: Result = self._results.pop(key) if key in self._results else compute()
        self._results[key] = result
        for oldest in list(self._results)[:-_KEPT_RESULTS]:
            del self._results[oldest]
        return result

    @torch.no_grad()
    def each(self, function: Callable[[Tensor], Tensor], device: torch.device, home: torch.device) -> Tensor:
        """Apply `function` on `device`, a few trials at a time, and gather the results at `home`."""
        parts = self.x.split(chunk_size(self.x[0], device, function))
        result = torch.cat([function(part.to(device)).to(home) for part in parts])
        release_pages()
        return result

    def without_filters(self) -> "AlignedSession":
        assert self.unfiltered is not None
        return self.keep("unfiltered", partial(AlignedSession, self.unfiltered))

    def part(self, cut: Cut) -> "AlignedSession":
        return self.keep(repr(cut), lambda: AlignedSession(cut(self.x)))


class _SumOfARun:
    """The latest sum over some sessions, which holds as long as it is asked of the very same tensors."""

    def __init__(self) -> None:
        self.parts: Sequence[Tensor] = ()
        self.value = torch.zeros(0)

    def of(self, parts: Sequence[Tensor], function: Callable[[Tensor], Tensor]) -> Tensor:
        if list(map(id, parts)) != list(map(id, self.parts)):
            self.value = function(torch.cat(list(parts)))
            self.parts = parts
        return self.value


@dataclass(eq=False)
class TrainingSet:
    """Aligned trials to learn from. They are on `device` if they fit there; the rest stays on the host.

    members: for each of the `sessions`, its trials' places in this set.
    targets: -1 where a model takes no labels.
    blocks: trials with one number share samples, and are left out together in any inner fold.
    good: marks those of a pool that passed the quality filter.
    class_weights: (classes,), unless all count alike.
    """

    sessions: Sequence[AlignedSession]
    members: Sequence[Tensor]
    targets: Tensor
    subjects: Tensor
    blocks: Tensor
    device: torch.device
    pool: "TrainingSet | None" = None
    good: Tensor | None = None
    class_weights: Tensor | None = None

    @classmethod
    def of(cls, x: Tensor, targets: Tensor, subjects: Tensor, blocks: Tensor, device: torch.device) -> "TrainingSet":
        return cls([AlignedSession(x)], [torch.arange(len(x))], targets, subjects, blocks, device)

    def __len__(self) -> int:
        return len(self.targets)

    @property
    def trial_shape(self) -> tuple[int, ...]:
        return tuple(self.sessions[0].x.shape[1:])

    def joined(self, parts: Sequence[Tensor], out: Tensor | None = None) -> Tensor:
        """Put one tensor for each session into one for the set, with the trials in their order."""
        if len(parts) == 1:
            return parts[0]
        if out is None:
            out = parts[0].new_empty(len(self), *parts[0].shape[1:])
        for members, part in zip(self.members, parts, strict=True):
            out[members] = part.to(out.device)
            release_pages()
        return out

    @cached_property
    def x(self) -> Tensor:
        """All trials, as (trials, bands, channels, samples). That is a copy, so prefer `each`."""
        if len(self.sessions) == 1:
            return self.sessions[0].x
        room = room_for((len(self), *self.trial_shape), self.device)
        return self.joined([session.x for session in self.sessions], room)

    def each(self, function: Callable[[Tensor], Tensor], home: torch.device | None = None) -> Tensor:
        """Apply `function` to each trial on the device. The result stays there, or goes `home`."""
        return self.joined([session.each(function, self.device, home or self.device) for session in self.sessions])

    def of_each_session(self, function: Callable[[Tensor], Tensor], key: Hashable) -> list[Tensor]:
        """Apply `function` to each trial. Each session keeps its result under `key`, for later fits."""
        device = self.device
        return [session.keep(key, partial(session.each, function, device, device)) for session in self.sessions]

    def total(self, function: Callable[[Tensor], Tensor], parts: Sequence[Tensor], key: Hashable) -> Tensor:
        """Return `function` of all `parts` together, if it is a sum over trials. parts: from `of_each_session`.

        It is added up from runs of a few sessions, whose first keeps the run's sum, so the next fold computes little.
        Taking a fold's test trials out of one grand total would be quicker, but would leave their rounding behind.
        """
        total = None
        for start in range(0, len(parts), _SESSIONS_IN_A_RUN):
            run = parts[start : start + _SESSIONS_IN_A_RUN]
            kept = self.sessions[start].keep(("total", key), _SumOfARun)
            total = kept.of(run, function).clone() if total is None else total.add_(kept.of(run, function))
        assert total is not None
        return total

    def session_sums(self, function: Callable[[Tensor], Tensor], key: Hashable) -> Tensor:
        """The sum of `function` over each session's trials, which the session keeps under `key`."""

        def total(session: AlignedSession) -> Tensor:
            return session.each(lambda x: function(x).sum(0, keepdim=True), self.device, self.device).sum(0)

        return torch.stack([session.keep(("sum", key), partial(total, session)) for session in self.sessions])

    @cached_property
    def covariances(self) -> Tensor:
        return self.joined(self.of_each_session(covariance, key="covariances"))

    @cached_property
    def together(self) -> list[Tensor]:
        """The indices of each block of several trials."""
        sizes = self.blocks.unique(return_counts=True)[1]
        order = self.blocks.argsort(stable=True)
        in_company = order[(sizes > 1).repeat_interleave(sizes)]
        return list(in_company.split(sizes[sizes > 1].tolist()))

    def trial_weights(self) -> Tensor:
        """(trials,), with a mean of 1."""
        if self.class_weights is None:
            return torch.ones(len(self))
        weights = self.class_weights[self.targets]
        return weights / weights.mean()

    def take(self, index: Tensor) -> "TrainingSet":
        taken = TrainingSet.of(
            self.x[index], self.targets[index], self.subjects[index], self.blocks[index], self.device
        )
        return replace(taken, pool=self.pool, class_weights=self.class_weights)

    def without_filters(self) -> "TrainingSet":
        sessions = [session.without_filters() for session in self.sessions]
        return replace(self, sessions=sessions, pool=self.pool and self.pool.without_filters())

    def part(self, cut: Cut) -> "TrainingSet":
        if cut == Cut():
            return self
        sessions = [session.part(cut) for session in self.sessions]
        return replace(self, sessions=sessions, pool=self.pool and self.pool.part(cut))
