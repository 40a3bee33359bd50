"""Checks that a model with the user's code opens from its file, and then answers as it did."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from eegdl import usercode
from eegdl.config.schema import Config
from eegdl.config.trust import code_to_predict
from eegdl.data.signal import Signal
from eegdl.decoder.ensemble import Ensemble
from eegdl.decoder.model import build_ensemble, users_networks
from eegdl.decoder.portable import UnsavableError, answer_alike, portable_config
from eegdl.errors import EegdlError, listing, quietly, warn
from eegdl.shortage import raise_if_shortage
from eegdl.voters.instances import plain_attributes
from eegdl.voters.network import NetworkVoter
from eegdl.voters.sklearn import SklearnVoter

_PROBE_TRIALS = 4


def _differing_attributes(voter: NetworkVoter, reopened: NetworkVoter) -> list[str]:
    """Return the names of the networks' plain attributes that have the same shape in both, but other values."""

    def as_array(value: object) -> np.ndarray:
        return np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)

    names = []
    others = plain_attributes(reopened.trunk)
    for name, value in plain_attributes(voter.trunk).items():
        first, second = as_array(value), as_array(others.get(name))
        if first.shape == second.shape and not np.array_equal(first, second):
            names.append(name.split(".", 2)[-1])  # without `networks.0.`
    return list(dict.fromkeys(names))


def _check_network(voter: NetworkVoter, reopened: NetworkVoter) -> None:
    if answer_alike(voter, reopened.trunk):
        return
    cause = "Something that it uses is neither a parameter nor a buffer"
    if names := _differing_attributes(voter, reopened):
        cause = f"Its {listing(names, 4)} would have other values then"
    raise UnsavableError(
        f"{reopened.settings.module} cannot be saved: it would answer differently once loaded. {cause}. A model file "
        "holds only parameters and buffers, so keep whatever is random or changes in training with register_buffer."
    )


def _check_pipeline(voter: SklearnVoter, reopened: SklearnVoter) -> None:
    shape = (_PROBE_TRIALS, len(voter.spec.bands), len(voter.spec.channels), voter.spec.n_samples)
    x = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    if voter.unfiltered:
        x = x[:, :1]
    try:
        expected = voter(x.to(voter.weighting.weights.device)).cpu()
    except Exception:  # it is not fitted yet, or takes no noise
        return
    if not torch.allclose(reopened(x), expected, atol=1e-3, equal_nan=True):
        raise UnsavableError(
            f"{voter.name} cannot be saved: it would answer differently once loaded. Does a step draw random numbers "
            "when it predicts, or keep what it has learnt outside its own attributes?"
        )


def check_reopened(ensemble: Ensemble, reopen: Callable[[], Ensemble]) -> None:
    """Raise unless `reopen` gives voters that answer as the user's voters in `ensemble` do."""
    try:
        with quietly():
            reopened = reopen()
            for name, voter in users_networks(ensemble).items():
                _check_network(voter, users_networks(reopened)[name])
            for pipeline, again in zip(ensemble.members.values(), reopened.members.values(), strict=True):
                if isinstance(pipeline, SklearnVoter) and isinstance(again, SklearnVoter):
                    _check_pipeline(pipeline, again)
    except UnsavableError:
        raise
    except Exception as error:
        raise_if_shortage(error, "reading the model back")
        cause = str(error) if isinstance(error, EegdlError) else f"{type(error).__name__}: {error}"
        raise UnsavableError(f"This model cannot be saved, as its file would not open. {cause}") from error


def warn_of_code_in_the_script(config: Config, ensemble: Ensemble) -> None:
    """Warn of what the file names in `__main__`, where another program will not find it."""
    names = [name.replace(":", ".") for name in code_to_predict(config)]
    for voter in ensemble.members.values():
        if isinstance(voter, SklearnVoter):
            names += voter.stored_types()
    in_script = [name.removeprefix("__main__.") for name in names if name.startswith("__main__.")]
    if in_script:
        warn(
            f"This script or notebook defines {listing(dict.fromkeys(in_script))}, so the saved model opens only in a "
            "program that does so too. For other programs, import that code from a file of its own."
        )


def check_savable(config: Config, signal: Signal) -> None:
    """Raise now if it shows in the untrained voters that the trained ones could not be saved."""
    with quietly():
        ensemble = build_ensemble(config, signal)
    for voter in ensemble.members.values():
        if isinstance(voter, SklearnVoter):
            voter.estimator = voter.new_estimator()

    def reopen() -> Ensemble:
        objects = usercode.user_objects(code_to_predict(config))
        reopened = build_ensemble(portable_config(config, ensemble, objects), signal)
        reopened.load_state_dict(ensemble.state_dict())
        return reopened

    check_reopened(ensemble, reopen)
