"""The search space of a study that names none, and the short list that it starts from."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from eegdl.config.schema import Config
from eegdl.config.training import Training
from eegdl.config.voters import BUILT_IN, AnyVoter
from eegdl.data.electrodes.channels import motor_channels
from eegdl.data.signal import Signal
from eegdl.data.trials import Trials
from eegdl.decoder.ensemble import Preprocessor
from eegdl.training.batches import Batches

Span = tuple[float, float]
_LOWEST = 7.0  # Hz: the eyes lie below
_HIGHEST = 40.0  # Hz: the mains lie above
_SHORTEST = 1.0  # seconds
# The short list, as a window and bands: what an untuned config cannot see at all, and then what raised the inner value
# most often on the training trials of the benchmark tasks.
_BLIND_SPOTS = [("latest", "usual"), ("usual", "high")]
_OFTEN_BETTER = [("usual", "wide"), ("trimmed", "own"), ("first", "wide"), ("trimmed", "beta"), ("longer", "usual")]
_OFTEN_BETTER += [("first", "mu"), ("earlier", "usual")]


def _windows(usual: Span, whole: Span) -> dict[str, Span]:
    start, stop = usual
    length = usual[1] - usual[0]
    found = {
        "usual": usual,
        "latest": (max(whole[1] - min(2 / 3 * length, 2.5), start), whole[1]),
        "longer": (start, min(stop + 1, whole[1])),
        "earlier": (whole[0], stop - length / 3),
        "first": (start + length / 8 * (start == whole[0]), stop - length / 4),
        "later": (start + length / 3, min(stop + 1, whole[1])),
        "trimmed": (start + length / 8, stop),
    }
    found |= {f"from {at:g}": (at, at + 2.0) for at in np.arange(start + 2, whole[1] - 3, 2.0)[:3].tolist()}
    return {name: (round(a, 3), round(b, 3)) for name, (a, b) in found.items() if b - a >= min(_SHORTEST, length)}


def mu_peak(trials: Trials) -> float:
    """Where the motor electrodes' spectrum stands highest over its slope, from 8 to 14 Hz."""
    from scipy.signal import welch

    rows = motor_channels(trials.channels) or list(range(len(trials.channels)))
    some = trials.data[:: max(1, len(trials) // 100)][:, rows]
    hertz, power = welch(
        some, trials.sfreq, nperseg=min(some.shape[2], round(trials.sfreq)), nfft=round(4 * trials.sfreq)
    )
    inside = (hertz >= 8) & (hertz <= 14)
    return round(2 * float(hertz[inside][(np.median(power, 0).mean(0) * hertz)[inside].argmax()])) / 2


def _bands(config: Config, trials: Trials) -> dict[str, list[Span]]:
    """As many bands as the config has, so that its voters' choices of them hold."""
    usual = config.filterbank.bands
    low = min(band[0] for band in usual)
    high = max(band[1] for band in usual)
    if config.has_backbone:  # it keeps the band that it was trained on
        return {"usual": usual}
    if config.filterbank.sums or high - low <= 10 or trials.sfreq < 64:
        return {"usual": usual}
    has_wide = usual[0] == (low, high)
    top = min(_HIGHEST, int(0.45 * trials.sfreq))

    def split(first: float, last: float, spacing: Any = np.linspace) -> list[Span]:
        edges = spacing(first, last, len(usual) + 1 - has_wide).round(1).tolist()
        narrow = list(pairwise(edges))
        return [(first, last), *narrow] if has_wide else narrow

    found = {"usual": usual, "beta": split(13, min(30, top))}
    peak = mu_peak(trials) if len(set(trials.origin.subject.tolist())) == 1 else 11.0
    found["mu"] = split(max(_LOWEST, peak - 3), peak + 3)
    if has_wide and len(usual) > 5:
        edges = max(_LOWEST, peak - 4), max(_LOWEST + 1, peak - 1), peak + 1, peak + 4, 2 * peak - 2, 2 * peak + 2
        found["own"] = [usual[0], *pairwise(edges), *usual[6:]] if edges[3] < edges[4] else usual
    return found | ({"wide": split(max(low, _LOWEST), top, np.geomspace), "high": split(28, top)} if top > 34 else {})


def _of_voter(voter: AnyVoter, config: Config, rows: tuple[str, ...]) -> dict[str, Any]:
    space: dict[str, Any] = {}
    formula = {"window": [4, 5, 7, 10], "pooling": ["mean", "max", "min", "farthest", "mean-without-max"]}
    if voter.kind == "covariance":
        space["gamma"] = {"low": 0.01, "high": 0.5, "log": True}
        space |= {"views.0.lags": {"low": 1, "high": 4}, "views.0.segments": {"low": 1, "high": 4}}
    elif voter.kind == "classical" and voter.features == "formula":
        space |= {f"formula.{key}": choices for key, choices in formula.items()}
    elif voter.kind == "network" and voter.module in BUILT_IN:
        space["options.dropout"] = {"low": 0.1, "high": 0.7}
        space |= {f"options.{key}": choices for key, choices in formula.items() if key in voter.options}
    elif voter.kind == "network" and voter.pretrained:
        share = voter.pretrained.backbone_lr
        return {"pretrained.backbone_lr": sorted({share / 3, share, min(1.0, 3 * share)})} if share else {}
    motor = [rows[row] for row in motor_channels(rows)]
    near = [name for name in motor if name[-1] in "34z"] if len(motor) == len(rows) else motor
    if voter.kind != "prior" and voter.sees is None and 3 <= len(near) < len(rows) and not config.select.channels:
        space |= {"sees": [None, {"channels": near}]} if voter is next(iter(config.voters.values())) else {}
    return space


def _weights(config: Config, least: float) -> dict[str, Any]:
    """The first voter always takes part, and the others are weighed against it."""
    others = list(config.voters.items())[1:]
    return {f"voters.{name}.weight": [v.weight, least * v.weight, 2 * v.weight] for name, v in others if v.weight}


def _lengths(training: Training, n_trials: int) -> dict[str, Any]:
    """The usual length of training and half of it, by the key that sets it on an inner fold of so many trials."""
    if training.epochs:
        return {}
    if training.large_epochs and training.grows_on(Batches.shape(n_trials, training)[0]):
        return {"training.large_epochs": [training.large_epochs, max(1, training.large_epochs // 2)]}
    return {"training.steps": [training.steps, max(1, training.steps // 2)]}


def default_space(
    config: Config, trials: Trials, usual: Span, with_pool: bool
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Entries around the config's own values, and the changes to try first. `trials` may span more than `usual`."""
    config, training = config.taking_part(with_pool), config.training
    trials_of_a_subject = len(trials) // len(set(trials.origin.subject.tolist()))
    steps = _lengths(training, trials_of_a_subject - trials_of_a_subject // config.tuning.folds)
    if with_pool and config.pretrains_once:  # anything else would pretrain anew in every trial
        rate = {"low": training.finetune_lr / 4, "high": training.finetune_lr * 4, "log": True}
        return _weights(config, 0.3) | steps | {"training.finetune_lr": rate}, []
    windows = _windows(usual, trials.window)
    bands = _bands(config, trials)
    space = {"data.window": list(windows.values()), "filterbank.bands": list(bands.values()), **_weights(config, 0)}
    rows = Preprocessor(config, Signal.of(trials.pick(config.needs or trials.channels))).spec.channels
    for name, voter in config.voters.items():
        space |= {f"voters.{name}.{key}": entry for key, entry in _of_voter(voter, config, rows).items()}
    if not config.networks and any(getattr(voter, "features", "") == "csp" for voter in config.voters.values()):
        space["csp.filters"] = sorted({2, 4, 6, config.csp.filters})
        space["csp.gammas"] = [config.csp.gammas, [0.01], [0.1], [0.3]]
        space |= {"csp.betas": [config.csp.betas, [0], [0.2], [0.4]]} if with_pool else {}
    if config.networks:
        space |= steps | {"training.lr": {"low": training.lr / 4, "high": training.lr * 3, "log": True}}
    if config.networks and (training.augment or not config.has_backbone):  # a frozen one's features are computed once
        space["training.augment"] = sorted({0.0, 0.9, training.augment})
    if any(network.module not in BUILT_IN for network in config.networks.values()):
        space["training.weight_decay"] = sorted({0.0, 0.1, 0.5, training.weight_decay})
    return space, list(_short_list(config, space, windows, bands))


def self_paced_space(config: Config, windows: Trials, with_pool: bool) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """As `default_space`, with the window's length and the command rule in place of the trial's window."""
    rule = config.commands
    assert rule is not None
    space, _ = default_space(config, windows, windows.window, with_pool)
    space["commands.smooth"] = sorted({0.3, 0.8, rule.smooth})
    space["commands.baseline"] = sorted({10.0, 60.0, rule.baseline})
    if "data.window" not in space:  # the model is pretrained on windows of one length
        return space, []
    del space["data.window"]
    space["commands.seconds"] = sorted({1.5, 3.0, rule.seconds})
    for name, voter in config.voters.items():
        if voter.kind == "covariance" and voter.penalty:
            space[f"voters.{name}.penalty"] = {"low": voter.penalty / 10, "high": voter.penalty * 3, "log": True}
    bands = _bands(config, windows)
    starts: list[dict[str, Any]] = [{"filterbank.bands": bands[name]} for name in ("wide", "own") if name in bands]
    return space, [*starts, {"commands.seconds": 3.0}, {"commands.seconds": 1.5}]


def _short_list(
    config: Config, space: dict[str, Any], windows: dict[str, Span], bands: dict[str, list[Span]]
) -> Iterator[dict[str, Any]]:
    """They leave out the networks, if they can."""
    quick = {key: 0 for name in config.networks if (key := f"voters.{name}.weight") in space}
    segments = {key: 3 for key in space if key.endswith("views.0.segments")}
    for window, band in [*_BLIND_SPOTS, *_OFTEN_BETTER, *((name, "usual") for name in windows if "from" in name)]:
        if window in windows and band in bands:
            chosen = {"data.window": windows[window], "filterbank.bands": bands[band]}
            yield quick | chosen | (segments if window in ("usual", "longer") and band != "high" else {})
