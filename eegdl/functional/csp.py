"""Regularised common spatial patterns (An, Lam and Ling 2023, eq. 1-15), solved as one batch."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from eegdl.functional.covariance import TINY, as_in, eigh, identity_like, mean_variance, precise, shrink
from eegdl.functional.information import mutual_information

_LEAST_GAMMA = 1e-6  # keeps a covariance of deficient rank invertible in float32


class ClassSums(NamedTuple):
    """Trace-normalised covariances summed by class: (bands, classes, channels, channels), and counts (classes,)."""

    sums: Tensor
    counts: Tensor


def class_sums(covariances: Tensor, targets: Tensor, n_classes: int) -> ClassSums:
    """covariances: (trials, bands, channels, channels); targets: (trials,) class indices."""
    member = (targets[:, None] == torch.arange(n_classes, device=targets.device)).to(covariances.dtype)
    weights = member[:, None] / (mean_variance(covariances)[..., 0] + TINY)
    return ClassSums(torch.einsum("nbk,nbij->bkij", weights, covariances), member.sum(0))


def n_problems(n_classes: int) -> int:
    """One problem for each class against the rest; with two classes, these coincide."""
    return 1 if n_classes == 2 else n_classes


def csp(first: Tensor, second: Tensor, n_filters: int) -> Tensor:
    """Return the filters (..., n_filters, channels) whose variance differs most between two covariances.

    They come from the two ends of the spectrum in turn, and have unit variance on the mean of the two.
    """
    total = shrink((first + second) / 2, _LEAST_GAMMA)
    size = total.shape[-1]
    home = precise(total)
    lower = torch.linalg.cholesky_ex(home + TINY * identity_like(home)).L
    whitener = as_in(torch.linalg.solve_triangular(lower, identity_like(home), upper=False), total)
    _, vectors = eigh(whitener @ (first - second) @ whitener.mT)
    ends = [i // 2 if i % 2 else size - 1 - i // 2 for i in range(min(n_filters, size))]
    filters = torch.stack([vectors[..., i] for i in ends], -2) @ whitener
    return filters * filters.gather(-1, filters.abs().argmax(-1, keepdim=True)).sign().detach()


def regularised_csp(subject: ClassSums, pool: ClassSums | None, beta: Tensor, gamma: Tensor, n_filters: int) -> Tensor:
    """Solve every (beta, gamma) pair, band and class at once.

    beta, gamma: (pairs,). Returns (pairs, bands, problems, filters, channels).
    """
    beta = beta.view(-1, 1, 1, 1, 1)
    gamma = gamma.view(-1, 1, 1, 1, 1)
    other = subject if pool is None else pool
    sums = (1 - beta) * subject.sums + beta * other.sums
    counts = (1 - beta) * subject.counts[:, None, None] + beta * other.counts[:, None, None]
    count = n_problems(len(subject.counts))
    first = sums / counts.clamp_min(TINY)
    rest = (sums.sum(2, keepdim=True) - sums) / (counts.sum(2, keepdim=True) - counts).clamp_min(TINY)
    return csp(shrink(first[:, :, :count], gamma), shrink(rest[:, :, :count], gamma), n_filters)


def filtered_variance(filters: Tensor, covariances: Tensor) -> Tensor:
    """var(Wx) = diag(W C W'). filters: (bands, rows, channels). Returns (bands, rows, trials)."""
    outer = (filters[..., :, None] * filters[..., None, :]).flatten(-2)
    return outer @ covariances.flatten(-2).permute(1, 2, 0)


def select_csp(
    covariances: Tensor,
    targets: Tensor,
    n_classes: int,
    *,
    pool: ClassSums | None = None,
    betas: Sequence[float] = (0.0,),
    gammas: Sequence[float] = (0.0,),
    n_filters: int = 4,
) -> tuple[Tensor, Tensor]:
    """For each band and class, keep the (beta, gamma) whose log-variances tell most about the label.

    Returns filters (bands, problems * filters, channels) and information (betas, gammas, bands, problems).
    """
    grid = as_in(torch.tensor([(beta, gamma) for beta in betas for gamma in gammas], dtype=torch.float64), covariances)
    filters = regularised_csp(class_sums(covariances, targets, n_classes), pool, grid[:, 0], grid[:, 1], n_filters)
    pairs, bands, problems, count, channels = filters.shape
    with torch.no_grad():
        variance = filtered_variance(filters.transpose(0, 1).reshape(bands, -1, channels), covariances)
        features = variance.clamp_min(TINY).log().view(bands, pairs, problems, count, -1)
        member = targets == torch.arange(problems, device=targets.device)[:, None, None]
        information = mutual_information(features, member).mean(-1).transpose(0, 1)
    best = information.argmax(0)[None, :, :, None, None].expand(1, -1, -1, count, channels)
    chosen = filters.gather(0, best)[0].flatten(1, 2)
    return chosen, information.reshape(len(betas), len(gammas), bands, problems)
