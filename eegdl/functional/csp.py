"""Solve for regularised common spatial patterns, all in one batch.

CSP is by Koles, Lazar and Zhou (1990), and Blankertz et al. (2008) review it. Beta and gamma are those of Lu et al.
(2010), who aggregate the results of many pairs. We keep one pair, as An, Lam and Ling (2023, eq. 1-15) do. Each band
has its own filters, as in Ang et al. (2008). `eegdl/references.bib` has the sources.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from eegdl.functional.covariance import TINY, eigh, identity_like, mean_variance, shrink
from eegdl.functional.information import mutual_information
from eegdl.functional.precision import cast_like, to_float64

_LEAST_GAMMA = 1e-6  # keeps a covariance of deficient rank invertible in float32


class ClassSums(NamedTuple):
    """The trace-normalised covariances of some trials, summed by class."""

    sums: Tensor  # (bands, classes, channels, channels)
    counts: Tensor  # (classes,), the trials in each sum


def class_sums(covariances: Tensor, targets: Tensor, n_classes: int) -> ClassSums:
    """Scale each covariance to a mean variance of 1, and sum those of each class.

    covariances: (trials, bands, channels, channels); targets: (trials,) class indices.
    """
    classes = torch.arange(n_classes, device=targets.device)
    one_hot = (targets[:, None] == classes).to(covariances.dtype)
    weights = one_hot[:, None] / (mean_variance(covariances)[..., 0] + TINY)  # (trials, bands, classes)
    return ClassSums(torch.einsum("nbk,nbij->bkij", weights, covariances), one_hot.sum(0))


def n_problems(n_classes: int) -> int:
    """Return the number of CSP problems: one for each class against the rest. With two classes, these coincide."""
    if n_classes == 2:
        return 1
    return n_classes


def _whitener(matrices: Tensor) -> Tensor:
    """Return the inverse of the Cholesky factor L of each covariance L L', computed in float64."""
    in_float64 = to_float64(matrices)
    factor = torch.linalg.cholesky_ex(in_float64 + TINY * identity_like(in_float64)).L
    inverse = torch.linalg.solve_triangular(factor, identity_like(in_float64), upper=False)
    return cast_like(inverse, matrices)


def _from_both_ends(size: int) -> list[int]:
    """Return the indices size - 1, 0, size - 2, 1 and so on."""
    indices = []
    for index in range(size):
        indices += [size - 1 - index, index]
    return indices[:size]


def csp(first: Tensor, second: Tensor, n_filters: int) -> Tensor:
    """Return the filters (..., n_filters, channels) whose variance differs most between two covariances.

    For the covariances A and B, a filter w solves (A - B) w = l M w, with M = (A + B) / 2 and w' M w = 1. The filters
    come from the largest and the smallest eigenvalues l in turn. Each one's largest weight is made positive.
    """
    mean = shrink((first + second) / 2, _LEAST_GAMMA)
    whitener = _whitener(mean)
    _, vectors = eigh(whitener @ (first - second) @ whitener.mT)
    chosen = _from_both_ends(mean.shape[-1])[:n_filters]
    filters = torch.stack([vectors[..., index] for index in chosen], -2) @ whitener
    largest_weights = filters.gather(-1, filters.abs().argmax(-1, keepdim=True))
    return filters * largest_weights.sign().detach()


def regularised_csp(subject: ClassSums, pool: ClassSums | None, beta: Tensor, gamma: Tensor, n_filters: int) -> Tensor:
    """Solve every (beta, gamma) pair, band and class at once.

    A class's covariance is ((1 - beta) S + beta P) / ((1 - beta) n + beta p), which is then shrunk by gamma. S and n
    are the subject's sum and count for that class, and P and p the pool's. That of the rest joins all other classes.

    beta, gamma: (pairs,). Returns (pairs, bands, problems, filters, channels).
    """
    beta = beta.view(-1, 1, 1, 1, 1)
    gamma = gamma.view(-1, 1, 1, 1, 1)
    if pool is None:
        pool = subject
    sums = (1 - beta) * subject.sums + beta * pool.sums  # (pairs, bands, classes, channels, channels)
    counts = (1 - beta) * subject.counts[:, None, None] + beta * pool.counts[:, None, None]

    class_means = sums / counts.clamp_min(TINY)
    rest_sums = sums.sum(2, keepdim=True) - sums
    rest_counts = counts.sum(2, keepdim=True) - counts
    rest_means = rest_sums / rest_counts.clamp_min(TINY)

    problems = slice(n_problems(len(subject.counts)))
    return csp(shrink(class_means[:, :, problems], gamma), shrink(rest_means[:, :, problems], gamma), n_filters)


def filtered_variance(filters: Tensor, covariances: Tensor) -> Tensor:
    """Return the variance w' C w behind each filter w, for each trial's covariance C.

    filters: (bands, rows, channels); covariances: (trials, bands, channels, channels). Returns (bands, rows, trials).
    """
    outer_products = (filters[..., :, None] * filters[..., None, :]).flatten(-2)
    return outer_products @ covariances.flatten(-2).permute(1, 2, 0)


@torch.no_grad()
def _mean_information(filters: Tensor, covariances: Tensor, targets: Tensor) -> Tensor:
    """Return the mutual information of each filter's log-variance with its problem's class, averaged over the filters.

    filters: (pairs, bands, problems, filters, channels). Returns (pairs, bands, problems).
    """
    n_pairs, n_bands, n_csp_problems, n_filters, n_channels = filters.shape
    variances = filtered_variance(filters.transpose(0, 1).reshape(n_bands, -1, n_channels), covariances)
    log_variances = variances.clamp_min(TINY).log().view(n_bands, n_pairs, n_csp_problems, n_filters, -1)
    is_in_class = targets == torch.arange(n_csp_problems, device=targets.device)[:, None, None]
    return mutual_information(log_variances, is_in_class).mean(-1).transpose(0, 1)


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
    """For each band and class, keep the (beta, gamma) whose log-variances have most mutual information with the label.

    covariances: (trials, bands, channels, channels); targets: (trials,) class indices.
    Returns filters (bands, problems * filters, channels) and information (betas, gammas, bands, problems), in nats.
    """
    pairs = torch.tensor(list(itertools.product(betas, gammas)), dtype=torch.float64)
    pairs = cast_like(pairs, covariances)
    subject = class_sums(covariances, targets, n_classes)
    filters = regularised_csp(subject, pool, pairs[:, 0], pairs[:, 1], n_filters)
    information = _mean_information(filters, covariances, targets)

    best_pairs = information.argmax(0)  # (bands, problems)
    index = best_pairs[None, :, :, None, None].expand(1, *filters.shape[1:])
    best_filters = filters.gather(0, index)[0].flatten(1, 2)
    return best_filters, information.reshape(len(betas), len(gammas), *best_pairs.shape)
