"""Chooses the electrodes and bands of a model, on its training trials."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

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

_MOST_COMPONENTS = 12  # when only bands are chosen, their cost is judged on this many principal components
_MEAN_SHRINKAGE = 0.01
_TRIAL_SHRINKAGE = 0.05
_LEAST_EIGENVALUE = 1e-9


class Selection(NamedTuple):
    """A config with only the chosen bands, trials with only the chosen electrodes, and the report's `selected`."""

    config: Config
    trials: Trials
    selected: dict[str, Any]


def check_selection(config: Config, trials: Trials) -> list[tuple[int, int]]:
    """Return (available, to keep) for the channels and for the bands. Raise if more are asked for than there are."""
    available = {"channels": len(trials.channels), "bands": len(config.filterbank.groups)}
    sizes = []
    for name, n_available in available.items():
        n_to_keep = getattr(config.select, name) or n_available
        if n_to_keep > n_available:
            raise EegdlError(f"select.{name} is {n_to_keep}, but there are only {n_available}.")
        sizes.append((n_available, n_to_keep))
    return sizes


def _tangent_features(covariances: Tensor, may_reduce: bool) -> Tensor:
    """Map covariances C (trials, bands, channels, channels) to log(W C W'), flattened to (trials, features).

    W whitens the mean of C. If `may_reduce`, it keeps no more than the `_MOST_COMPONENTS` strongest components.
    """
    mean = shrink(covariances.mean(0), _MEAN_SHRINKAGE)
    if may_reduce and mean.shape[-1] > _MOST_COMPONENTS:
        eigenvalues, eigenvectors = torch.linalg.eigh(mean)
        scaled_vectors = eigenvectors * eigenvalues.rsqrt()[:, None]
        whitener = scaled_vectors[..., -_MOST_COMPONENTS:].mT
    else:
        whitener = inverse_sqrt(mean)
    whitened = shrink(whitener @ covariances @ whitener.mT, _TRIAL_SHRINKAGE)
    logarithms = on_eigenvalues(whitened, lambda values: values.clamp_min(_LEAST_EIGENVALUE).log())
    return logarithms.flatten(1)


@torch.no_grad()
def select(config: Config, trials: Trials, cache: SessionCache) -> Selection:
    """Keep the subset on which a tangent-space ridge classifier has the least leave-one-out error."""
    sizes = check_selection(config, trials)
    settings = config.select
    # Unmixed and unreferenced, so that an electrode is judged by what it would record without the others.
    unmixed = config.replacing(focus="all", reference="none")
    aligner = Aligner(Preprocessor(unmixed, Signal.of(trials)), shrinkage=1.0)
    data, _ = make_training_set(aligner, trials, by_session=config.align.mode != "none", cache=cache)
    one_hot = F.one_hot(data.targets).float()

    def held_out_error(choice: Choice) -> float:
        channels, bands = map(list, choice)
        covariances = data.covariances[:, bands][:, :, channels][..., channels]
        features = _tangent_features(covariances, may_reduce=not settings.channels)
        return fit_ridge(features, one_hot, data.block_indices).error

    best_channels, best_bands = best_subsets(
        held_out_error,
        sizes,
        optimizer=settings.optimizer,
        members=settings.members,
        generations=settings.generations,
        seed=config.seed,
    )
    names = [trials.channels[channel] for channel in best_channels]
    filterbank = config.filterbank
    groups = [filterbank.groups[output] for output in best_bands]

    selected: dict[str, Any] = {"channels": None, "bands": None}
    if settings.channels:
        selected["channels"] = names
    if settings.bands:
        selected["bands"] = [[filterbank.bands[band] for band in group] for group in groups]
    config = config.replacing(filterbank=filterbank.model_copy(update={"sums": groups}))
    return Selection(config, trials.pick(names), selected)
