"""Keeps models that were pretrained on a pool, in memory and on disk, by the pool, the settings and the code."""

import contextlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from eegdl.config.schema import Config, Data
from eegdl.config.training import SHARED_TRAINING_KEYS, Training
from eegdl.config.trust import all_code
from eegdl.data.memory.cache import cache_folder
from eegdl.data.own_code import own_code_digest
from eegdl.data.trials import Trials
from eegdl.decoder.identity import Identity
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import load_model, save_model
from eegdl.errors import EegdlError

_OWN_CODE = own_code_digest()  # taken now, as files may be edited while this process runs the code that it has loaded
_LIBRARIES = ("torch", "lightning", "braindecode", "numpy", "scipy")
_MODELS_IN_MEMORY = 4
_IGNORED_TRAINING_KEYS = (*SHARED_TRAINING_KEYS, "steps", "large_epochs", "epochs", "finetune_lr", "finetune_share")
_in_memory: dict[tuple[Path | None, str], Model] = {}


def _key(config: Config, pool: Trials) -> str:
    """Return the identity of pretraining. Settings that only fine-tuning and the vote read are reset to one value."""
    defaults = Training()
    voters = {}
    for name, voter in config.voters.items():
        vote_settings = {"weight": 1.0}
        if voter.kind == "network":
            vote_settings["half_trials"] = 0
        voters[name] = voter.model_copy(update=vote_settings)
    config = config.with_training(**{key: getattr(defaults, key) for key in _IGNORED_TRAINING_KEYS})
    config = config.replacing(voters=voters, data=Data(), commands=None)
    library_versions = [version(library) for library in _LIBRARIES]
    method = repr((_OWN_CODE, library_versions, pool.classes, pool.window))
    return Identity.of(config, [pool.fingerprint(), method]).key()


def _cache_file(config: Config, key: str) -> Path | None:
    """Return the model's file in the cache folder, or None if it is kept in this process only.

    That is so without a cache folder, and for a model with the user's code or weights, whose file would need trust.
    """
    if any(all_code(config)) or any(network.start_from for network in config.networks.values()):
        return None
    try:
        return cache_folder() / f"pretrained-{key}.eegdl"
    except OSError:
        return None


def load_or_pretrain(config: Config, pool: Trials, train: Callable[[], Model]) -> Model:
    """Return the model that `config` gives on `pool`: from memory, from disk, or else by calling `train`.

    The ranks of a DDP job must all train or all not, so they keep none.
    """
    if config.training.devices * config.training.nodes > 1:
        return train()
    key = _key(config, pool)
    file = _cache_file(config, key)
    model = _in_memory.pop((file, key), None)
    if model is None and file:
        with contextlib.suppress(EegdlError):  # absent or damaged
            model = load_model(file)
    if model is None:
        model = train()
        if file:
            with contextlib.suppress(EegdlError, OSError):  # a full disk loses only time
                save_model(model, file)
    _in_memory[file, key] = model  # as the newest
    for old_key in list(_in_memory)[:-_MODELS_IN_MEMORY]:
        del _in_memory[old_key]
    return model
