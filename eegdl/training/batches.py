"""Draw each epoch's batches by indexing, with segment-and-recombine augmentation.

That is the recombination in the time domain of Lotte (2015). Our trials are drawn anew for each batch, and take the
place of a share of its real ones. `eegdl/references.bib` has the source.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from eegdl.config.training import Training
from eegdl.training.devices import has_room

_EPOCHS_PER_SEED = 1_000_003  # so that the epochs of neighbouring seeds share no draws
_LARGE_NUMBER = 1 << 30  # a draw below it, modulo a group's size, is as good as uniform


def draw_donors(groups: Tensor, order: Tensor, segments: int, share: float, generator: torch.Generator) -> Tensor:
    """For each trial in `order`, name the trial that gives each segment: itself, or random ones of its group.

    groups: (trials,), equal for trials that may be recombined. share: the probability that a trial is recombined.
    Returns (len(order), segments).
    """
    trials_by_group = groups.argsort(stable=True)
    group_sizes = torch.bincount(groups)
    group_starts = group_sizes.cumsum(0) - group_sizes  # in `trials_by_group`
    starts = group_starts[groups[order], None]
    sizes = group_sizes[groups[order], None]
    places_in_group = torch.randint(_LARGE_NUMBER, (len(order), segments), generator=generator) % sizes
    random_donors = trials_by_group[starts + places_in_group]
    is_recombined = torch.rand(len(order), 1, generator=generator) < share
    return torch.where(is_recombined, random_donors, order[:, None])


def recombine(x: Tensor, donors: Tensor) -> Tensor:
    """Build trials whose k-th stretch of time comes from trial `donors[:, k]` of `x`."""
    segments = x.tensor_split(donors.shape[1], -1)
    return torch.cat([segment[donors[:, k]] for k, segment in enumerate(segments)], -1)


class Batches:
    """The batches of an epoch. They depend on the seed and the epoch alone, so a resumed run repeats them.

    Trials stay on the device if they fit in half its free memory; otherwise each batch is copied there. Only trials of
    one subject and class are recombined.
    """

    fits = 1  # the number of fits that a batch holds side by side

    def __init__(self, x: Tensor, targets: Tensor, subjects: Tensor, settings: Training, seed: int) -> None:
        self.x = x
        self.targets = targets
        self.settings = settings
        self.seed = seed
        n_classes = int(targets.max()) + 1
        self.groups = subjects * n_classes + targets
        self.epoch = 0
        self.rank = 0  # of this process
        self.n_processes = settings.devices * settings.nodes

    @staticmethod
    def shape(n_trials: int, settings: Training) -> tuple[int, int]:
        """Return the number of an epoch's batches on each device, and their size.

        All have one size, of at least two trials, so that there is one shape to compile.
        """
        n_processes = settings.devices * settings.nodes
        n_batches = math.ceil(n_trials / (settings.batch_size * n_processes))
        batch_size = max(2, math.ceil(n_trials / (n_batches * n_processes)))
        return n_batches, batch_size

    def place(self, device: torch.device, rank: int) -> None:
        """Serve the process of this rank from now on, and move the trials to its device if there is room."""
        self.rank = rank
        if self.x.device != device and has_room(device, self.x.numel()):
            self.x = self.x.to(device)
        self.targets = self.targets.to(self.x.device)

    def __len__(self) -> int:
        n_batches, _ = self.shape(len(self.groups), self.settings)
        return n_batches

    def seed_of_epoch(self, epoch: int) -> int:
        return self.seed * _EPOCHS_PER_SEED + epoch

    def _shuffled_donors(self, epoch: int, n_places: int) -> Tensor:
        """Return (places, segments) for all processes. Places beyond the last trial are filled from the front."""
        generator = torch.Generator().manual_seed(self.seed_of_epoch(epoch))
        n_trials = len(self.groups)
        order = torch.randperm(n_trials, generator=generator)[torch.arange(n_places) % n_trials]
        n_segments = self.settings.segments if self.settings.augment else 1
        return draw_donors(self.groups, order, n_segments, self.settings.augment, generator)

    def donors(self, epoch: int) -> Tensor:
        """Return (batches, batch size, segments): the trial that gives each segment, in this process's batches.

        The last batch is filled up from the front.
        """
        n_batches, batch_size = self.shape(len(self.groups), self.settings)
        donors = self._shuffled_donors(epoch, n_places=n_batches * self.n_processes * batch_size)
        return donors.view(n_batches, self.n_processes, batch_size, -1)[:, self.rank]

    def _side_by_side(self, x: Tensor) -> Tensor:
        """Turn (trials * fits, bands, ...) into (trials, fits * bands, ...)."""
        return x.unflatten(0, (-1, self.fits)).flatten(1, 2)

    def _plain_donors(self, epoch: int) -> Tensor:
        """Return (this process's trials, segments). Trials are repeated only to give all processes equally many."""
        n_places = math.ceil(len(self.groups) / self.n_processes) * self.n_processes
        return self._shuffled_donors(epoch, n_places)[self.rank :: self.n_processes]

    def donors_by_batch(self, epoch: int, device: torch.device | str = "cpu") -> Sequence[Tensor]:
        """Return each batch's donors. Plain batches have `batch_size` trials, and the last has the rest."""
        if self.settings.recipe == "plain":
            return self._plain_donors(epoch).to(device).split(self.settings.batch_size)
        return self.donors(epoch).to(device).unbind()

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for donors in self.donors_by_batch(self.epoch, self.x.device):
            yield self._side_by_side(recombine(self.x, donors)), self.targets[donors[:, 0]]

    def unaugmented(self, batch_size: int, most_batches: int) -> Iterator[Tensor]:
        """Yield batches of real trials, each spread evenly over them all."""
        stride = math.ceil(len(self.x) / batch_size)
        for start in range(min(stride, most_batches)):
            yield self.x[start::stride]


class SideBySide(Batches):
    """The batches of several fits, each as it would get them alone: (trials, fits * bands, channels, samples)."""

    def __init__(self, members: Sequence[Batches]) -> None:
        first = members[0]
        self.members = members
        self.fits = len(members)
        # Each member draws its own donors, so the first one's groups only give the number of batches.
        super().__init__(first.x, first.targets, first.groups, first.settings, first.seed)
        is_on_one_device = len({member.x.device for member in members}) == 1
        if is_on_one_device:
            self.x = torch.cat([member.x for member in members])
        else:
            self.x = torch.cat([member.x.cpu() for member in members])
        self.targets = torch.cat([member.targets for member in members])
        self.sizes = torch.tensor([len(member.x) for member in members])
        self.starts = self.sizes.cumsum(0) - self.sizes  # of each member's trials in `x`

    def donors(self, epoch: int) -> Tensor:
        """Return (batches, batch size * fits, segments), as indices into all members' trials."""
        within_members = torch.stack([member.donors(epoch) for member in self.members], 2)
        return (within_members + self.starts[:, None]).flatten(1, 2)

    def unaugmented(self, batch_size: int, most_batches: int) -> Iterator[Tensor]:
        """Yield batches of real trials. A fit with a trial fewer than the others repeats one."""
        most_trials = int(self.sizes.max())
        stride = math.ceil(most_trials / batch_size)
        for start in range(min(stride, most_batches)):
            within_members = torch.arange(start, most_trials, stride)[:, None] % self.sizes  # (trials, fits)
            indices = (within_members + self.starts).flatten()
            yield self._side_by_side(self.x[indices.to(self.x.device)])
