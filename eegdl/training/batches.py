"""Batches by indexing, with segment-and-recombine augmentation."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from eegdl.config.training import Training
from eegdl.training.devices import has_room


def draw_donors(kinds: Tensor, order: Tensor, segments: int, share: float, generator: torch.Generator) -> Tensor:
    """For each trial in `order`, name the trial that gives each segment: itself, or others of its kind.

    kinds: (trials,), equal for trials that may be recombined. Returns (len(order), segments).
    """
    by_kind = kinds.argsort(stable=True)
    counts = torch.bincount(kinds)
    first = (counts.cumsum(0) - counts)[kinds[order], None]
    count = counts[kinds[order], None]
    others = by_kind[first + torch.randint(1 << 30, (len(order), segments), generator=generator) % count]
    return torch.where(torch.rand(len(order), 1, generator=generator) < share, others, order[:, None])


def recombine(x: Tensor, donors: Tensor) -> Tensor:
    """Build trials whose k-th stretch of time comes from trial `donors[:, k]` of `x`."""
    pieces = x.tensor_split(donors.shape[1], -1)
    return torch.cat([piece[donors[:, k]] for k, piece in enumerate(pieces)], -1)


class Batches:
    """The batches of an epoch. They depend on the seed and the epoch alone, so a resumed run repeats them.

    Trials stay on the device if they fit in half its free memory; otherwise each batch is copied there.
    """

    fits = 1

    def __init__(self, x: Tensor, targets: Tensor, subjects: Tensor, settings: Training, seed: int) -> None:
        self.x = x
        self.targets = targets
        self.settings = settings
        self.seed = seed
        self.kinds = subjects * (int(targets.max()) + 1) + targets
        self.epoch = 0
        self.rank = 0
        self.world = settings.devices * settings.nodes

    @staticmethod
    def shape(n_trials: int, settings: Training) -> tuple[int, int]:
        """An epoch's batches on each device, and their size: equal and at least two, so one shape to compile."""
        world = settings.devices * settings.nodes
        count = -(-n_trials // (settings.batch_size * world))
        return count, max(2, -(-n_trials // (count * world)))

    def place(self, device: torch.device, rank: int) -> None:
        self.rank = rank
        if self.x.device != device and has_room(device, self.x.numel()):
            self.x = self.x.to(device)
        self.targets = self.targets.to(self.x.device)

    def __len__(self) -> int:
        return self.shape(len(self.kinds), self.settings)[0]

    def donors(self, epoch: int) -> Tensor:
        """(batches, size, segments). The last batch is filled up from the front."""
        generator = torch.Generator().manual_seed(self.seed * 1_000_003 + epoch)
        count, size = self.shape(len(self.kinds), self.settings)
        order = torch.randperm(len(self.kinds), generator=generator)
        order = order[torch.arange(count * self.world * size) % len(order)]
        segments = self.settings.segments if self.settings.augment else 1
        donors = draw_donors(self.kinds, order, segments, self.settings.augment, generator)
        return donors.view(count, self.world, size, segments)[:, self.rank]

    def _side_by_side(self, x: Tensor) -> Tensor:
        return x.unflatten(0, (-1, self.fits)).flatten(1, 2)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for batch in self.donors(self.epoch).to(self.x.device):
            yield self._side_by_side(recombine(self.x, batch)), self.targets[batch[:, 0]]

    def plain(self, size: int, most: int) -> Iterator[Tensor]:
        """Batches of real trials, each spread over them all."""
        parts = -(-len(self.x) // size)
        return (self.x[start::parts] for start in range(min(parts, most)))


class SideBySide(Batches):
    """The batches of several fits, each as it would get them alone: (trials, fits * bands, channels, samples)."""

    def __init__(self, members: Sequence[Batches]) -> None:
        first = members[0]
        self.members = members
        self.fits = len(members)
        super().__init__(first.x, first.targets, first.kinds, first.settings, first.seed)
        homes = {member.x.device for member in members}
        self.x = torch.cat([member.x if len(homes) == 1 else member.x.cpu() for member in members])
        self.targets = torch.cat([member.targets for member in members])
        self.starts = torch.tensor([0, *(len(member.x) for member in members[:-1])]).cumsum(0)

    def donors(self, epoch: int) -> Tensor:
        return (torch.stack([member.donors(epoch) for member in self.members], 2) + self.starts[:, None]).flatten(1, 2)

    def plain(self, size: int, most: int) -> Iterator[Tensor]:
        """A fit with a trial fewer than the others repeats one."""
        counts = torch.tensor([len(member.x) for member in self.members])
        parts = -(-int(counts.max()) // size)
        for start in range(min(parts, most)):
            index = torch.arange(start, int(counts.max()), parts)[:, None] % counts + self.starts
            yield self._side_by_side(self.x[index.flatten().to(self.x.device)])
