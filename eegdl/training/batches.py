"""Batches by indexing, with segment-and-recombine augmentation."""

from collections.abc import Iterator

import torch
from torch import Tensor

from eegdl.training.settings import Training


def draw_donors(kinds: Tensor, order: Tensor, segments: int, share: float, generator: torch.Generator) -> Tensor:
    """For each trial in `order`, name the trial that gives each segment: itself, or others of its kind.

    kinds: (trials,), equal for trials that may be recombined. Returns (len(order), segments).
    """
    by_kind = kinds.argsort(stable=True)
    counts = torch.bincount(kinds)
    first, count = (counts.cumsum(0) - counts)[kinds[order], None], counts[kinds[order], None]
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

    def __init__(self, x: Tensor, targets: Tensor, subjects: Tensor, settings: Training, seed: int) -> None:
        self.x, self.targets, self.settings, self.seed = x, targets, settings, seed
        self.kinds = subjects * (int(targets.max()) + 1) + targets
        self.epoch, self.rank, self.world = 0, 0, settings.devices * settings.nodes

    def place(self, device: torch.device, rank: int) -> None:
        self.rank = rank
        if device.type != "cuda" or self.x.nbytes < torch.cuda.mem_get_info(device)[0] / 2:
            self.x, self.targets = self.x.to(device), self.targets.to(device)

    def __len__(self) -> int:
        return -(-len(self.x) // (self.settings.batch_size * self.world))

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        generator = torch.Generator().manual_seed(self.seed * 1_000_003 + self.epoch)
        # Equal batches of at least two, filled up from the front: no last batch of one, and one shape to compile.
        size = max(2, -(-len(self.x) // (len(self) * self.world)))
        order = torch.randperm(len(self.x), generator=generator)
        order = order[torch.arange(len(self) * self.world * size) % len(order)]
        segments = self.settings.segments if self.settings.augment else 1
        donors = draw_donors(self.kinds, order, segments, self.settings.augment, generator).to(self.x.device)
        for batch in donors.view(len(self), self.world, size, segments)[:, self.rank]:
            yield recombine(self.x, batch), self.targets[batch[:, 0]]
