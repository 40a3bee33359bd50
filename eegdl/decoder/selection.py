"""The stage that picks electrodes and bands, on the training trials."""

from typing import Any

import torch
import torch.nn.functional as F

from eegdl.config.schema import Config
from eegdl.data.signal import Signal
from eegdl.data.trials import Trials
from eegdl.decoder.aligning import Aligner, SessionCache
from eegdl.decoder.ensemble import Preprocessor
from eegdl.decoder.training_sets import make_training_set
from eegdl.errors import EegdlError
from eegdl.functional.covariance import inverse_sqrt, on_eigenvalues, shrink
from eegdl.functional.ridge import fit_ridge
from eegdl.optimize.subsets import Choice, best_subsets

_MOST_CHANNELS = 12  # when only bands are chosen, their cost is judged on this many components


def check_selection(config: Config, trials: Trials) -> list[tuple[int, int]]:
    """Return (size, count) for the channels and for the bands."""
    sizes = {"channels": len(trials.channels), "bands": len(config.filterbank.groups)}
    for name, size in sizes.items():
        if (getattr(config.select, name) or 0) > size:
            raise EegdlError(f"select.{name} is {getattr(config.select, name)}, but there are only {size}.")
    return [(size, getattr(config.select, name) or size) for name, size in sizes.items()]


@torch.no_grad()
def select(config: Config, trials: Trials, cache: SessionCache) -> tuple[Config, Trials, dict[str, Any]]:
    """Keep the subset on which a tangent-space ridge classifier has the least leave-one-out error."""
    groups = check_selection(config, trials)
    settings = config.select
    # Unmixed and unreferenced, so that an electrode is judged by what it would record without the others.
    plain = config.model_copy(update={"focus": "all", "reference": "none"})
    aligner = Aligner(Preprocessor(plain, Signal.of(trials)), shrinkage=1.0)
    data, _ = make_training_set(aligner, trials, config.align.mode != "none", cache)
    goals = F.one_hot(data.targets).float()
    blocks = data.together

    def cost(choice: Choice) -> float:
        channels, bands = map(list, choice)
        covariances = data.covariances[:, bands][:, :, channels][..., channels]
        mean = shrink(covariances.mean(0), 0.01)
        white = inverse_sqrt(mean)
        if not settings.channels and len(channels) > _MOST_CHANNELS:
            values, vectors = torch.linalg.eigh(mean)
            white = (vectors * values.rsqrt()[:, None])[..., -_MOST_CHANNELS:].mT
        logs = on_eigenvalues(shrink(white @ covariances @ white.mT, 0.05), lambda v: v.clamp_min(1e-9).log())
        return fit_ridge(logs.flatten(1), goals, blocks).error

    channels, bands = best_subsets(
        cost,
        groups,
        optimizer=settings.optimizer,
        members=settings.members,
        generations=settings.generations,
        seed=config.seed,
    )
    names = [trials.channels[i] for i in channels]
    kept = [config.filterbank.groups[i] for i in bands]
    config = config.model_copy(update={"filterbank": config.filterbank.model_copy(update={"sums": kept})})
    edges = [[config.filterbank.bands[band] for band in group] for group in kept]
    found = {"channels": names if settings.channels else None, "bands": edges if settings.bands else None}
    return config, trials.pick(names), found
