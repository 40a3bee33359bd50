"""Numbers the people that a model learns from, for networks that ask whose trials they get."""

from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from eegdl.config.schema import Config
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError
from eegdl.voters.modules import takes_n_subjects

_OF_A_POOL = "pool: "


def people_of(trials: Trials, is_pool: bool) -> np.ndarray:
    """Return each trial's person. A pool's people are others than the user's, and each of its nameless files is one."""
    names = trials.origin.subject.astype(str)
    if not is_pool:
        return names
    return np.char.add(_OF_A_POOL, np.where(names == "", trials.origin.file, names))


def roster(known: Sequence[str], *further: np.ndarray) -> tuple[str, ...]:
    """Return the names whose places are `batch.subject`: the `known` ones, and then new ones as they come."""
    return tuple(dict.fromkeys([*known, *(name for names in further for name in names.tolist())]))


def with_n_subjects(config: Config, n_subjects: int) -> Config:
    """Give `n_subjects` to the networks that take it, as one of their options, so that a model file keeps it."""
    voters = dict(config.voters)
    for name, network in config.networks.items():
        if takes_n_subjects(network.module):
            count = max(n_subjects, network.options.get("n_subjects", 0))
            voters[name] = network.model_copy(update={"options": network.options | {"n_subjects": count}})
    return config.replacing(voters=voters)


def grown(earlier: Mapping[str, Tensor], fresh: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return a network's `fresh` state for more subjects, with the `earlier` values wherever it had any."""
    state = {name: tensor.clone() for name, tensor in fresh.items()}
    for name, tensor in earlier.items():
        if name not in state or any(old > new for old, new in zip(tensor.shape, state[name].shape, strict=False)):
            raise EegdlError(
                f"With more subjects, the network has no place for the trained {name}. Let n_subjects only make "
                "tensors or lists longer, or fix it at a large enough number in the network's options."
            )
        state[name][tuple(slice(size) for size in tensor.shape)] = tensor
    return state
