"""Models that were pretrained on a pool, kept by the pool's content and the settings."""

import contextlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from eegdl.config.schema import Config, Data
from eegdl.config.training import OF_THE_RUN, Training
from eegdl.config.trust import all_code
from eegdl.data.memory.cache import cache_folder
from eegdl.data.trials import Trials
from eegdl.decoder.identity import Identity
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import load_model, save_model
from eegdl.errors import EegdlError

_METHOD = 3  # raise it when pretraining changes
_IN_MEMORY = 4
_AFTER_PRETRAINING = (*OF_THE_RUN, "steps", "large_epochs", "epochs", "finetune_lr", "finetune_share")
_kept: dict[tuple[Path | None, str], Model] = {}


def _key(config: Config, pool: Trials) -> str:
    """The identity of pretraining: settings that only fine-tuning and the vote read are put back to one value."""
    defaults = Training()
    voters = {}
    for name, voter in config.voters.items():
        in_the_vote = {"weight": 1.0, "half_trials": 0} if voter.kind == "network" else {"weight": 1.0}
        voters[name] = voter.model_copy(update=in_the_vote)
    config = config.with_training(**{key: getattr(defaults, key) for key in _AFTER_PRETRAINING})
    config = config.replacing(voters=voters, data=Data(), commands=None)
    method = repr((_METHOD, version("torch"), pool.classes, pool.window))
    return Identity.of(config, [pool.fingerprint(), method]).key()


def pretrained(config: Config, pool: Trials, train: Callable[[], Model]) -> Model:
    """Models with the user's code or weights are kept in this process only, as their files would need trust.

    The ranks of a DDP job must all train or all not, so they keep none.
    """
    if config.training.devices * config.training.nodes > 1:
        return train()
    key = _key(config, pool)
    file = None
    if not any(all_code(config)) and not any(network.start_from for network in config.networks.values()):
        with contextlib.suppress(OSError):
            file = cache_folder() / f"pretrained-{key}.eegdl"
    model = _kept.pop((file, key), None)
    if model is None and file:
        with contextlib.suppress(EegdlError):  # absent or damaged
            model = load_model(file)
    if model is None:
        model = train()
        if file:
            with contextlib.suppress(EegdlError, OSError):  # a full disk loses only time
                save_model(model, file)
    _kept[file, key] = model
    for old in list(_kept)[:-_IN_MEMORY]:
        del _kept[old]
    return model
