"""The loss after mixup, and the statistics that batch norm ends with."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from eegdl.config.training import Training
from eegdl.training.batches import Batches
from eegdl.training.module import loss_of_copies
from eegdl.training.recipe import Recipe, focal_loss
from eegdl.training.trainer import Trainer
from eegdl.training.workspace import Workspace


def test_after_mixup_the_share_is_that_of_the_first_labels():
    logits = torch.tensor([[3.0, 0.0], [0.0, 1.0]])
    first = torch.tensor([0, 1])
    second = torch.tensor([1, 0])
    mixed = loss_of_copies(F.cross_entropy, logits[:, None], (first, second, torch.full((2,), 0.9)))
    expected = 0.9 * F.cross_entropy(logits, first) + 0.1 * F.cross_entropy(logits, second)
    torch.testing.assert_close(mixed, expected)


def test_the_focal_loss_scales_the_cross_entropy_by_the_missing_probability():
    logits = torch.tensor([[0.8, 0.2]]).log()
    target = torch.tensor([0])
    assert focal_loss(logits, target, gamma=2) / F.cross_entropy(logits, target) == pytest.approx(0.2**2, rel=1e-4)


def test_batch_norm_ends_with_the_statistics_of_the_real_trials():
    x = 5 + torch.randn(16, 1, 3, 12, generator=torch.Generator().manual_seed(0))
    targets = torch.arange(16) % 2
    norm = nn.BatchNorm2d(1)
    network = nn.Sequential(norm, nn.Flatten(2), nn.Linear(36, 2))
    settings = Training(epochs=1, device="cpu")
    recipe = Recipe(settings, ("a", "b"), torch.ones(2), (), 1.0)
    Trainer(recipe, Workspace()).fit(network, Batches(x, targets, torch.zeros_like(targets), settings, seed=0))
    assert norm.running_mean.item() == pytest.approx(x.mean().item(), rel=1e-4)
    assert norm.running_var.item() == pytest.approx(x.var().item(), rel=1e-4)
    assert norm.momentum == 0.1
