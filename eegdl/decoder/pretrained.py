"""Models that were pretrained on a pool, kept by the pool's content and the settings."""

import contextlib
import hashlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from eegdl.config.schema import Config
from eegdl.config.training import OF_THE_RUN
from eegdl.config.trust import all_code
from eegdl.data.cache import cache_folder
from eegdl.data.trials import Trials
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import load_model, save_model
from eegdl.errors import EegdlError

_METHOD = 1  # raise it when pretraining changes
_IN_MEMORY = 4
_LATER = {*OF_THE_RUN, "steps", "finetune_lr", "finetune_share"}
_kept: dict[tuple[Path | None, str], Model] = {}


def _key(config: Config, pool: Trials) -> str:
    voters = {"__all__": {"weight", "half_trials"}}
    ignored = {"data": True, "description": True, "evaluation": True, "training": _LATER, "voters": voters}
    settings = config.model_dump_json(exclude=ignored)  # type: ignore[arg-type]
    text = repr((_METHOD, version("torch"), settings, pool.fingerprint(), pool.classes, pool.window))
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def pretrained(config: Config, pool: Trials, train: Callable[[], Model]) -> Model:
    """The user's code and weights can change under one name, so models with those are kept in this process only.

    The ranks of a DDP job must all train or all not, so they keep none.
    """
    if config.training.devices * config.training.nodes > 1:
        return train()
    key, file = _key(config, pool), None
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
