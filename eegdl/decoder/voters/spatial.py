"""Each voter's CSP filters, from its own draw of trials."""

import torch
from torch import Tensor

from eegdl.decoder.config import Csp
from eegdl.decoder.voters.base import Layout, Lesson, take_bands
from eegdl.functional.csp import class_sums, n_problems
from eegdl.layers import RegularisedCSP


def count_rows(settings: Csp, layout: Layout) -> int:
    """The number of filters that one voter has in each band."""
    problems = n_problems(layout.n_classes)
    allowed = max(1, settings.most_rows // problems) if settings.most_rows else settings.filters
    return problems * min(settings.filters, allowed, len(layout.channels))


def _bootstrap(targets: Tensor, generator: torch.Generator) -> Tensor:
    members = [torch.nonzero(targets == k)[:, 0] for k in targets.unique()]
    return torch.cat([index[torch.randint(len(index), index.shape, generator=generator)] for index in members])


@torch.no_grad()
def fit_filters(
    lesson: Lesson, settings: Csp, layout: Layout, seed: int, voters: int = 1, chosen: str | list[int] = "all"
) -> tuple[Tensor, dict[str, object]]:
    """Return filters (bands, voters * rows, channels) of unit variance, and the first voter's information map.

    Voters differ by their draw from the pool, as many trials as the subject has; without a pool, all but the
    first take a bootstrap of the subject's trials.
    """
    generator, n_classes = torch.Generator().manual_seed(seed), layout.n_classes
    solver = RegularisedCSP(
        n_classes, count_rows(settings, layout) // n_problems(n_classes), settings.betas, settings.gammas
    )
    bands = layout.choose(chosen)
    own, pool = take_bands(lesson.covariances, bands), lesson.pool
    usable = torch.zeros(0, dtype=torch.long)
    if pool is not None:
        usable = torch.arange(len(pool.x)) if pool.good is None else torch.nonzero(pool.good)[:, 0]
    solved = []
    for voter in range(voters):
        if pool is not None and len(usable):
            drawn = usable[torch.randperm(len(usable), generator=generator)[: len(own)]]
            others = class_sums(take_bands(pool.covariances[drawn], bands), pool.targets[drawn], n_classes)
            solved.append(solver.solve(own, lesson.targets, others))
        else:
            drawn = _bootstrap(lesson.targets, generator) if voter else torch.arange(len(own))
            solved.append(solver.solve(own[drawn], lesson.targets[drawn]))
    filters = torch.cat([filters for filters, _ in solved], 1)
    variance = ((filters @ own.mean(0)) * filters).sum(-1, keepdim=True)
    filters = filters * torch.maximum(variance, 1e-3 * variance.mean()).rsqrt()
    spans = [layout.bands[band] for band in bands]
    betas = settings.betas if len(usable) else [0.0]
    return filters, {
        "betas": betas,
        "gammas": settings.gammas,
        "bands": spans,
        "values": solved[0][1].mean(-1).tolist(),
    }
