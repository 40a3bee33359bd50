"""Gives a network's own `training_step` its batches, which also say whose trials they hold."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from eegdl.config.training import Training
from eegdl.training.batches import Batches, recombine

_UNLABELLED_SEED = 1 << 40  # is added to an epoch's, so that these draws are not those of the labelled trials


class Batch(tuple[Tensor, Tensor]):
    """`x, y = batch` gives the trials and their classes' indices.

    subject, session: (trials,), indices from 0.
    progress: from 0 at the first step of training to 1 at the last.
    unlabelled: as many trials without labels, prepared as `x` is; None if there are none.
    """

    subject: Tensor
    session: Tensor
    progress: float
    get_unlabelled: Callable[[], Tensor | None]

    @property
    def unlabelled(self) -> Tensor | None:
        return self.get_unlabelled()

    def __new__(cls, pair: tuple[Tensor, Tensor], **further: Any) -> Self:
        batch = super().__new__(cls, pair)
        vars(batch).update(further)
        return batch


class Examples(NamedTuple):
    """Trials, with each one's class, subject and session as indices."""

    x: Tensor
    targets: Tensor
    subjects: Tensor
    sessions: Tensor

    def chunks(self, size: int) -> Iterator[dict[str, Tensor]]:
        for chunk in zip(*(tensor.split(size) for tensor in self), strict=True):
            yield {name: tensor.clone() for name, tensor in zip(self._fields, chunk, strict=True)}


class OwnBatches(Batches):
    """Yields each batch as a dict of the fields of `Examples`, and "unlabelled". Only a session's trials recombine."""

    def __init__(self, examples: Examples, unlabelled: Tensor | None, settings: Training, seed: int) -> None:
        super().__init__(examples.x, examples.targets, examples.sessions, settings, seed)
        self.examples = examples
        self.unlabelled = unlabelled

    def _unlabelled_order(self, n_needed: int) -> Tensor:
        """Return this process's unlabelled trials for an epoch. Each comes once, before any comes again."""
        assert self.unlabelled is not None
        generator = torch.Generator().manual_seed(_UNLABELLED_SEED + self.seed_of_epoch(self.epoch))
        n_rounds = 1 + n_needed * self.n_processes // len(self.unlabelled)
        order = torch.cat([torch.randperm(len(self.unlabelled), generator=generator) for _ in range(n_rounds)])
        return order[self.rank :: self.n_processes][:n_needed]

    def __iter__(self) -> Iterator[Any]:
        all_donors = self.donors_by_batch(self.epoch)
        sizes = [len(donors) for donors in all_donors]
        if self.unlabelled is not None:
            unlabelled_by_batch = self._unlabelled_order(sum(sizes)).split(sizes)
        for index, donors in enumerate(all_donors):
            first = donors[:, 0]
            batch = {name: getattr(self.examples, name)[first] for name in ("targets", "subjects", "sessions")}
            batch["x"] = recombine(self.x, donors.to(self.x.device))
            if self.unlabelled is not None:
                batch["unlabelled"] = self.unlabelled[unlabelled_by_batch[index].to(self.unlabelled.device)]
            yield batch
