"""Fits the CSP filters of a voter, for each of its copies from that copy's own draw of trials."""

import torch
from torch import Tensor

from eegdl.config.schema import Csp
from eegdl.functional.csp import class_sums, n_problems
from eegdl.layers import RegularisedCSP
from eegdl.voters.inputs import InputSpec, take_bands
from eegdl.voters.training_set import TrainingSet

_VARIANCE_FLOOR = 1e-3  # of the filters' mean variance


def allowed_filters(settings: Csp, n_classes: int) -> int:
    """Return the filters for each CSP problem: `filters`, or as many as `most_rows` allows if that is fewer."""
    if not settings.most_rows:
        return settings.filters
    within_most_rows = max(1, settings.most_rows // n_problems(n_classes))
    return min(settings.filters, within_most_rows)


def count_rows(settings: Csp, spec: InputSpec) -> int:
    """Return the number of filters that one copy has in each band."""
    n_filters = min(allowed_filters(settings, spec.n_classes), len(spec.channels))
    return n_problems(spec.n_classes) * n_filters


def _bootstrap(targets: Tensor, generator: torch.Generator) -> Tensor:
    """Return the indices of trials that are drawn with replacement, as many of each class as it has."""
    drawn = []
    for target in targets.unique():
        indices = torch.nonzero(targets == target)[:, 0]
        drawn.append(indices[torch.randint(len(indices), indices.shape, generator=generator)])
    return torch.cat(drawn)


def _usable_trials(pool: TrainingSet | None) -> Tensor:
    """Return the indices of the pool's trials that CSP may draw."""
    if pool is None:
        return torch.zeros(0, dtype=torch.long)
    if pool.is_good is None:
        return torch.arange(len(pool))
    return torch.nonzero(pool.is_good)[:, 0]


def _with_unit_variance(filters: Tensor, mean_covariance: Tensor) -> Tensor:
    """Divide each filter w by the root of its output's variance w' C w, where C is its band's mean covariance."""
    variance = ((filters @ mean_covariance) * filters).sum(-1, keepdim=True)
    variance = torch.maximum(variance, _VARIANCE_FLOOR * variance.mean())
    return filters * variance.rsqrt()


@torch.no_grad()
def fit_filters(
    data: TrainingSet, settings: Csp, spec: InputSpec, seed: int, copies: int = 1, bands: str | list[int] = "all"
) -> tuple[Tensor, dict[str, object]]:
    """Return filters (bands, copies * rows, channels) of unit variance, and the first copy's information map.

    Copies differ by their draw from the pool, as many trials as the subject has; without a pool, all but the
    first take a bootstrap of the subject's trials.
    """
    generator = torch.Generator().manual_seed(seed)
    n_filters = count_rows(settings, spec) // n_problems(spec.n_classes)
    solver = RegularisedCSP(spec.n_classes, n_filters, settings.betas, settings.gammas)
    band_indices = spec.band_indices(bands)
    covariances = take_bands(data.covariances, band_indices)
    device = covariances.device
    pool = data.pool
    usable = _usable_trials(pool)

    solutions = []
    for copy in range(copies):
        if pool is not None and len(usable):
            order = torch.randperm(len(usable), generator=generator)
            drawn = usable[order[: len(data)]]
            pool_sums = class_sums(
                take_bands(pool.covariances[drawn], band_indices), pool.targets[drawn].to(device), spec.n_classes
            )
            solutions.append(solver.solve(covariances, data.targets.to(device), pool_sums))
        else:
            drawn = torch.arange(len(data)) if copy == 0 else _bootstrap(data.targets, generator)
            solutions.append(solver.solve(covariances[drawn], data.targets[drawn].to(device)))

    filters = torch.cat([copy_filters for copy_filters, _ in solutions], 1)
    _, first_information = solutions[0]
    information_map: dict[str, object] = {
        "betas": settings.betas if len(usable) else [0.0],
        "gammas": settings.gammas,
        "bands": [spec.bands[band] for band in band_indices],
        "values": first_information.mean(-1).tolist(),
    }
    return _with_unit_variance(filters, covariances.mean(0)), information_map
