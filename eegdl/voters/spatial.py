"""Each copy's CSP filters, from its own draw of trials."""

import torch
from torch import Tensor

from eegdl.config.schema import Csp
from eegdl.functional.csp import class_sums, n_problems
from eegdl.layers import RegularisedCSP
from eegdl.voters.inputs import InputSpec, take_bands
from eegdl.voters.training_set import TrainingSet


def count_rows(settings: Csp, spec: InputSpec) -> int:
    """The number of filters that one copy has in each band."""
    problems = n_problems(spec.n_classes)
    allowed = max(1, settings.most_rows // problems) if settings.most_rows else settings.filters
    return problems * min(settings.filters, allowed, len(spec.channels))


def _bootstrap(targets: Tensor, generator: torch.Generator) -> Tensor:
    members = [torch.nonzero(targets == k)[:, 0] for k in targets.unique()]
    return torch.cat([index[torch.randint(len(index), index.shape, generator=generator)] for index in members])


@torch.no_grad()
def fit_filters(
    data: TrainingSet, settings: Csp, spec: InputSpec, seed: int, copies: int = 1, chosen: str | list[int] = "all"
) -> tuple[Tensor, dict[str, object]]:
    """Return filters (bands, copies * rows, channels) of unit variance, and the first copy's information map.

    Copies differ by their draw from the pool, as many trials as the subject has; without a pool, all but the
    first take a bootstrap of the subject's trials.
    """
    generator = torch.Generator().manual_seed(seed)
    n_classes = spec.n_classes
    solver = RegularisedCSP(
        n_classes, count_rows(settings, spec) // n_problems(n_classes), settings.betas, settings.gammas
    )
    bands = spec.choose(chosen)
    covariances = take_bands(data.covariances, bands)
    pool = data.pool
    usable = torch.zeros(0, dtype=torch.long)
    if pool is not None:
        usable = torch.arange(len(pool)) if pool.good is None else torch.nonzero(pool.good)[:, 0]
    solved = []
    for copy in range(copies):
        if pool is not None and len(usable):
            drawn = usable[torch.randperm(len(usable), generator=generator)[: len(covariances)]]
            others = class_sums(
                take_bands(pool.covariances[drawn], bands), pool.targets[drawn].to(covariances.device), n_classes
            )
            solved.append(solver.solve(covariances, data.targets.to(covariances.device), others))
        else:
            drawn = _bootstrap(data.targets, generator) if copy else torch.arange(len(covariances))
            solved.append(solver.solve(covariances[drawn], data.targets[drawn].to(covariances.device)))
    filters = torch.cat([filters for filters, _ in solved], 1)
    variance = ((filters @ covariances.mean(0)) * filters).sum(-1, keepdim=True)
    filters = filters * torch.maximum(variance, 1e-3 * variance.mean()).rsqrt()
    spans = [spec.bands[band] for band in bands]
    betas = settings.betas if len(usable) else [0.0]
    return filters, {
        "betas": betas,
        "gammas": settings.gammas,
        "bands": spans,
        "values": solved[0][1].mean(-1).tolist(),
    }
