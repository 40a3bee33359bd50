"""Fills in the settings that a pretrained model brings with it: its own, and the signal that it was trained on."""

from collections.abc import Mapping
from typing import Any

from eegdl import usercode
from eegdl.config.catalog import setting, with_settings
from eegdl.config.request import PASSED_ON_BY_A_BACKBONE, Request
from eegdl.config.schema import Config
from eegdl.config.voters import Network
from eegdl.data.memory.cache import content_key
from eegdl.errors import EegdlError, listing, warn
from eegdl.models.backbones.files import SavedFiles, find_files, with_layer_classes
from eegdl.models.backbones.signals import fixed_montage, trained_on
from eegdl.models.braindecode import braindecode_class

# Keys of a pretrained model's config.json.
_DATA_ARGUMENTS = {"n_outputs", "n_chans", "chs_info", "n_times", "input_window_seconds", "sfreq"}
_HEAD_ARGUMENTS = {"return_encoder_output", "return_feature", "return_features", "final_layer", "pretrain_mode"}
_NOT_ARGUMENTS = {"braindecode_version", "interpolation_method", "interpolation_mode", "trainable"}

_MODELS_THAT_DOWNLOAD = ("REVE", "STEEGFormer")
_MODELS_WITH_A_FIXED_HEAD = ("BDTCN", "SSTDPN")
_BELOW_NYQUIST = 0.45  # of the sampling rate
_KERNEL_SECONDS = 2  # long enough to pass slow waves and to take out a drift
_SHORT_TRAINING = {"steps": 300, "most_epochs": 60, "lr": 0.001, "finetune_lr": 0.001}


def _model_class(network: Network) -> Any:
    """Return braindecode's class. eegdl makes the montage itself, so an `Interpolated` variant is its plain model."""
    name = network.module.partition(":")[2].removeprefix("Interpolated")
    model_class = braindecode_class(name)
    if model_class.__name__ in _MODELS_THAT_DOWNLOAD:
        raise EegdlError(
            f"{model_class.__name__} downloads a table of electrodes whenever it is built, so a saved model could not "
            "stand alone. It cannot be used with --pretrained."
        )
    if model_class.__name__ in _MODELS_WITH_A_FIXED_HEAD:
        raise EegdlError(f"{model_class.__name__}'s head cannot be taken off. Give its weights as start_from instead.")
    return model_class


def _saved_rate(saved: Mapping[str, Any]) -> float | None:
    """Return the sampling rate in Hz that config.json states or implies."""
    rate = saved.get("sfreq")
    n_samples = saved.get("n_times")
    seconds = saved.get("input_window_seconds")
    if isinstance(rate, int | float):
        return rate
    if isinstance(n_samples, int) and isinstance(seconds, int | float) and seconds > 0:
        return n_samples / seconds
    return None


def _backbone_settings(model_class: Any, saved: dict[str, Any], weights: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments in config.json that describe neither the data nor the head."""
    arguments = set(usercode.arguments_of(model_class))
    unknown = sorted(saved.keys() - arguments - _DATA_ARGUMENTS - _NOT_ARGUMENTS)
    if unknown:
        warn(f"{model_class.__name__} has no setting {listing(unknown)}, which the pretrained model's files name.")
    backbone_arguments = arguments - _DATA_ARGUMENTS - _HEAD_ARGUMENTS
    settings = {key: value for key, value in saved.items() if key in backbone_arguments}
    with_layer_classes(settings)  # only to refuse a class that is no layer
    if "chan_proj_type" in arguments and not any(name.startswith("chan_proj.") for name in weights):
        settings["chan_proj_type"] = "none"  # EEGPT would put untrained weights ahead of the trained ones
    return settings


def _with_saved_settings(network: Network, files: SavedFiles) -> Network:
    """Return the network with the class, settings and montage that its files give.

    A stored run's values stand while the files are the same, and so do those that the user gives.
    """
    pretrained = network.pretrained
    assert pretrained is not None
    digest = content_key(files.paths, None)
    if digest == pretrained.digest:
        return network
    saved = files.read_settings()
    if pretrained.digest:  # the config was run with other files
        rate = _saved_rate(saved)
        if rate not in (None, network.rate):
            raise EegdlError(
                f"{pretrained.source} holds a model of {rate:g} Hz, and this config was made for another one. Give "
                "--model and --pretrained without the config."
            )
        warn(f"{pretrained.source} holds another pretrained model than the one that this config was run with.")
        pretrained = pretrained.model_copy(update={"settings": None, "montage": None})
    model_class = _model_class(network)
    weights = files.read_weights()
    from_files = {
        "settings": _backbone_settings(model_class, saved, weights) | (pretrained.settings or {}),
        "montage": pretrained.montage or fixed_montage(model_class.__name__, saved, weights),
        "digest": digest,
    }
    pretrained = pretrained.model_copy(update=from_files)
    return network.model_copy(update={"module": f"braindecode:{model_class.__name__}", "pretrained": pretrained})


def _recipe(name: str, network: Network, saved_rate: float | None, sfreq: float) -> dict[str, Any]:
    """Return, by dotted key, the settings that suit the pretrained voter `name`.

    They give it a short training, and the signal that it was trained on, as far as a recording at `sfreq` holds it.
    """
    assert network.pretrained is not None
    signal = trained_on(_model_class(network).__name__)
    rate = saved_rate or signal.rate
    recipe: dict[str, Any] = {
        f"voters.{name}.rate": rate,
        f"voters.{name}.pretrained.scale_uv": signal.scale_uv,
        "align.mode": "none",
        "align.shrinkage": 1,  # whitening would mix the electrodes
    }
    recipe |= {f"training.{key}": value for key, value in _SHORT_TRAINING.items()}
    if not network.pretrained.backbone_lr:
        recipe["training.augment"] = 0
    if signal.band:
        low, high = signal.band
        high = min(high, _BELOW_NYQUIST * min(sfreq, rate or sfreq))
        recipe |= {"filterbank.bands": [[low, high]], "filterbank.seconds": _KERNEL_SECONDS, "filterbank.rate": None}
    return recipe


def _warn_of_what_is_unstated(name: str, request: Request) -> None:
    network = request.config.networks[name]
    assert network.pretrained is not None
    signal = trained_on(_model_class(network).__name__)
    low, high = request.config.filterbank.bands[0]
    guesses = []
    if not network.rate:
        guesses.append(f"rate (it gets the filter bank's; set voters.{name}.rate)")
    if not signal.band and not request.given_under("filterbank.bands"):
        guesses.append(f"band (it gets {low:g}-{high:g} Hz; set filterbank.bands)")
    if not network.pretrained.scale_uv and not signal.per_trial:
        guesses.append(f"scale (it gets a spread of 1; set voters.{name}.pretrained.scale_uv)")
    if guesses:
        warn(f"Nothing states what {network.pretrained.source} was trained on in {', '.join(guesses)}.")


def with_start_backbone_settings(request: Request, start: Config) -> Request:
    """Fine-tune a `start` model with a pretrained backbone on the signal, and in the way, that it was trained.

    The user's own settings stand.
    """
    if not start.has_backbone:
        return request
    kept = {key: setting(start, key) for key in PASSED_ON_BY_A_BACKBONE if not request.given_under(key)}
    return request.with_config(with_settings(request.config, kept))


def with_backbones(request: Request, sfreq: float) -> Request:
    """Fill in what each pretrained network's files say. The user's own settings stand, and so do a stored run's.

    sfreq: the recordings' rate.
    """
    for name, network in request.config.networks.items():
        if network.pretrained is None or not network.weight:
            continue
        files = find_files(network.pretrained.source)
        voters = request.config.voters | {name: _with_saved_settings(network, files)}
        config = request.config.replacing(voters=voters)
        request = request.with_config(config)
        if network.pretrained.digest:  # a stored run's config has had its recipe
            continue
        recipe = _recipe(name, network, _saved_rate(files.read_settings()), sfreq)
        n_voters = sum(voter.weight > 0 for voter in config.voters.values())
        if n_voters > 1:
            recipe = {key: value for key, value in recipe.items() if key.startswith("voters.")}
            warn(f"Beside other voters, {name} gets their band and alignment, not those that it was trained on.")
        recipe = {key: value for key, value in recipe.items() if not request.given_under(key)}
        request = request.with_config(with_settings(config, recipe))
        _warn_of_what_is_unstated(name, request)
    return request
