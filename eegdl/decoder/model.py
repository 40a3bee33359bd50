"""Defines a fitted model: its ensemble, with its config and all else that prediction needs."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegdl.arrays import Array
from eegdl.config.schema import Config
from eegdl.data.signal import Signal
from eegdl.decoder.ensemble import Ensemble
from eegdl.functional.covariance import covariance
from eegdl.online.info import ModelInfo
from eegdl.online.predictor import StagedPredictor
from eegdl.usercode import is_code
from eegdl.voters.base import FitReport
from eegdl.voters.instances import plain_attributes, set_plain_attributes
from eegdl.voters.network import NetworkVoter


@contextmanager
def in_float32() -> Iterator[None]:
    """Make float32 torch's default for the block, or the decorated function, as all of eegdl computes in it."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(default)


@in_float32()
def build_ensemble(config: Config, signal: Signal) -> Ensemble:
    """Return an untrained ensemble, initialised from the config's seed. The caller's random state is left alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        return Ensemble(config, signal).eval()


def users_networks(ensemble: Ensemble) -> dict[str, NetworkVoter]:
    """Return the voters whose `trunk` is the user's code, by name."""
    networks = {name: voter for name, voter in ensemble.members.items() if isinstance(voter, NetworkVoter)}
    return {
        name: voter
        for name, voter in networks.items()
        if is_code(voter.settings.module) and not voter.settings.pretrained
    }


def unsaved_state(ensemble: Ensemble) -> dict[str, dict[str, Any]]:
    """Return what the user's networks hold besides parameters and buffers, on the CPU, by the voter's name."""
    return {
        name: {
            key: value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else value
            for key, value in plain_attributes(voter.trunk).items()
        }
        for name, voter in users_networks(ensemble).items()
    }


def load_unsaved_state(ensemble: Ensemble, state: dict[str, dict[str, Any]]) -> None:
    for name, attributes in state.items():
        set_plain_attributes(users_networks(ensemble)[name].trunk, attributes)


def as_tensor(array: Array, device: torch.device | str = "cpu") -> Tensor:
    """Return it on `device`. A NumPy array is copied only if it is not float32, contiguous and writable."""
    if isinstance(array, Tensor):
        return array.to(device)
    return torch.from_numpy(np.require(array, np.float32, ["C", "W"])).to(device)


def for_alignment(covariances: Tensor) -> Array:
    """Return them as alignment takes them. On the CPU it works in NumPy's float64, as it does for an export."""
    if covariances.device.type == "cpu":
        return covariances.numpy()
    return covariances


@dataclass(eq=False)
class Model(StagedPredictor):
    """A fitted model. It predicts on the device that its ensemble is on.

    user_objects: keeps alive the objects that its config names.
    update_state: what `partial_fit` needs to go on where it stopped.
    """

    config: Config
    info: ModelInfo
    ensemble: Ensemble
    report: FitReport = field(default_factory=FitReport)
    user_objects: dict[str, Any] = field(default_factory=dict)
    update_state: dict[str, Tensor] = field(default_factory=dict)

    @in_float32()
    @torch.no_grad()
    def filter(self, eeg: np.ndarray) -> tuple[Tensor, Tensor]:
        return self.ensemble.preprocessor.filter(as_tensor(eeg, self.ensemble.device))

    def covariances(self, filtered: tuple[Tensor, Tensor]) -> Array:
        banded, _ = filtered
        return for_alignment(covariance(banded))

    @in_float32()
    @torch.no_grad()
    def vote(self, filtered: tuple[Tensor, Tensor], whiteners: Array) -> np.ndarray:
        banded, unfiltered = filtered
        probabilities = self.ensemble.decide(banded, unfiltered, as_tensor(whiteners, self.ensemble.device))
        return np.asarray(probabilities.cpu().numpy())
