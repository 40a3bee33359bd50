"""Builds the search space of a study that names none, and the short list of settings that it tries first.

The order of the entries, and of each one's choices, decides what a seed gives.
"""

from typing import Any, NamedTuple

from eegdl.config.schema import Config
from eegdl.config.training import Training
from eegdl.config.voters import BUILT_IN, AnyVoter
from eegdl.data.electrodes.channels import motor_channels
from eegdl.data.signal import Signal
from eegdl.data.trials import Trials
from eegdl.decoder.ensemble import Preprocessor
from eegdl.training.batches import Batches
from eegdl.tuning.windows_and_bands import SLIDING_PREFIX, Span, candidate_bands, candidate_windows

Entries = dict[str, Any]  # for each dotted key, a list of choices or a range, as in a file for `--space`

# The short list, by the names of a window and of a filter bank. First comes what an untuned config cannot see at all,
# and then what raised the inner value most often on the training trials of the benchmark tasks.
_BLIND_SPOTS = [("latest", "usual"), ("usual", "high")]
_OFTEN_BETTER = [
    ("usual", "wide"),
    ("trimmed", "individual"),
    ("first", "wide"),
    ("trimmed", "beta"),
    ("longer", "usual"),
    ("first", "mu"),
    ("earlier", "usual"),
]
_FEWEST_MOTOR_CHANNELS = 3


class DefaultSpace(NamedTuple):
    """short_list: for each Optuna trial after the untuned one, the settings that it changes, by their dotted keys."""

    entries: Entries
    short_list: list[dict[str, Any]]


def _log_range(low: float, high: float) -> dict[str, Any]:
    return {"low": low, "high": high, "log": True}


def _formula_entries() -> Entries:
    return {"window": [4, 5, 7, 10], "pooling": ["mean", "max", "min", "farthest", "mean-without-max"]}


def _entries_of_kind(voter: AnyVoter) -> Entries:
    """Return what is searched for this kind of voter, by keys within the voter."""
    if voter.kind == "covariance":
        return {
            "gamma": _log_range(0.01, 0.5),
            "views.0.lags": {"low": 1, "high": 4},
            "views.0.segments": {"low": 1, "high": 4},
        }
    if voter.kind == "classical" and voter.features == "formula":
        return {f"formula.{key}": choices for key, choices in _formula_entries().items()}
    if voter.kind == "network" and voter.module in BUILT_IN:
        entries: Entries = {"options.dropout": {"low": 0.1, "high": 0.7}}
        for key, choices in _formula_entries().items():
            if key in voter.options:
                entries[f"options.{key}"] = choices
        return entries
    if voter.kind == "network" and voter.pretrained and voter.pretrained.backbone_lr:
        share = voter.pretrained.backbone_lr
        return {"pretrained.backbone_lr": sorted({share / 3, share, min(1.0, 3 * share)})}
    return {}


def _channel_entries(voter: AnyVoter, config: Config, channels: tuple[str, ...]) -> Entries:
    """Let a voter see either all `channels` or only the motor ones, if it is free to and they are a real subset."""
    has_backbone = voter.kind == "network" and voter.pretrained
    if has_backbone or voter.kind == "prior" or voter.sees is not None or config.select.channels:
        return {}
    motor = [channels[row] for row in motor_channels(channels)]
    if len(motor) == len(channels):  # then narrow them to those in line with C3, Cz and C4
        motor = [name for name in motor if name[-1] in "34z"]
    if _FEWEST_MOTOR_CHANNELS <= len(motor) < len(channels):
        return {"sees": [None, {"channels": motor}]}
    return {}


def _voter_entries(config: Config, trials: Trials) -> Entries:
    """Return each voter's own entries. Only the first voter's channels are searched."""
    signal = Signal.of(trials.pick(config.needs or trials.channels))
    channels = Preprocessor(config, signal).spec.channels
    entries = {}
    for position, (name, voter) in enumerate(config.voters.items()):
        within_voter = _entries_of_kind(voter)
        if position == 0:
            within_voter |= _channel_entries(voter, config, channels)
        for key, entry in within_voter.items():
            entries[f"voters.{name}.{key}"] = entry
    return entries


def _weight_entries(config: Config, least_factor: float) -> Entries:
    """Try each weight as it is, times `least_factor`, and doubled.

    The first voter always takes part, and the others are weighed against it.
    """
    entries = {}
    for name, voter in list(config.voters.items())[1:]:
        if voter.weight:
            entries[f"voters.{name}.weight"] = [voter.weight, least_factor * voter.weight, 2 * voter.weight]
    return entries


def _length_entries(training: Training, n_trials: int) -> Entries:
    """Try the usual length of training and half of it, by the key that sets it on an inner fold of so many trials."""
    if training.epochs:
        return {}
    if training.large_epochs:
        n_batches, _ = Batches.shape(n_trials, training)
        if training.grows_on(n_batches):
            return {"training.large_epochs": [training.large_epochs, max(1, training.large_epochs // 2)]}
    return {"training.steps": [training.steps, max(1, training.steps // 2)]}


def _csp_entries(config: Config, with_pool: bool) -> Entries:
    """Return the entries of a model without networks, which are empty unless a voter has CSP features."""
    if not any(getattr(voter, "features", "") == "csp" for voter in config.voters.values()):
        return {}
    entries: Entries = {
        "csp.filters": sorted({2, 4, 6, config.csp.filters}),
        "csp.gammas": [config.csp.gammas, [0.01], [0.1], [0.3]],
    }
    if with_pool:
        entries["csp.betas"] = [config.csp.betas, [0], [0.2], [0.4]]
    return entries


def _training_entries(config: Config) -> Entries:
    """Return the entries of a model with networks, other than the length of training."""
    training = config.training
    entries: Entries = {"training.lr": _log_range(training.lr / 4, training.lr * 3)}
    if training.augment or not config.has_backbone:  # a frozen backbone's features are computed once
        entries["training.augment"] = sorted({0.0, 0.9, training.augment})
    if any(network.module not in BUILT_IN for network in config.networks.values()):
        entries["training.weight_decay"] = sorted({0.0, 0.1, 0.5, training.weight_decay})
    return entries


def _short_list(
    config: Config, entries: Entries, windows: dict[str, Span], banks: dict[str, list[Span]]
) -> list[dict[str, Any]]:
    """Return the changes to try first. They leave out the networks, where the space allows that."""
    network_weights = [f"voters.{name}.weight" for name in config.networks]
    without_networks = {key: 0 for key in network_weights if key in entries}
    three_segments = {key: 3 for key in entries if key.endswith("views.0.segments")}
    sliding = [(name, "usual") for name in windows if name.startswith(SLIDING_PREFIX)]

    short_list = []
    for window_name, bank_name in [*_BLIND_SPOTS, *_OFTEN_BETTER, *sliding]:
        if window_name not in windows or bank_name not in banks:
            continue
        changes: dict[str, Any] = {
            **without_networks,
            "data.window": windows[window_name],
            "filterbank.bands": banks[bank_name],
        }
        if window_name in ("usual", "longer") and bank_name != "high":
            changes |= three_segments
        short_list.append(changes)
    return short_list


def default_space(config: Config, trials: Trials, usual_window: Span, with_pool: bool) -> DefaultSpace:
    """Return a space around the config's own values. `trials` may span more than `usual_window`."""
    config = config.taking_part(with_pool)
    training = config.training
    trials_per_subject = len(trials) // len(set(trials.origin.subject.tolist()))
    inner_training_trials = trials_per_subject - trials_per_subject // config.tuning.folds
    length_entries = _length_entries(training, inner_training_trials)

    if with_pool and config.pretrains_once:  # any other entry would pretrain anew in every Optuna trial
        entries = _weight_entries(config, least_factor=0.3) | length_entries
        entries["training.finetune_lr"] = _log_range(training.finetune_lr / 4, training.finetune_lr * 4)
        return DefaultSpace(entries, [])

    windows = candidate_windows(usual_window, trials.window)
    banks = candidate_bands(config, trials)
    entries = {"data.window": list(windows.values()), "filterbank.bands": list(banks.values())}
    entries |= _weight_entries(config, least_factor=0)
    entries |= _voter_entries(config, trials)
    if config.networks:
        entries |= length_entries
        entries |= _training_entries(config)
    else:
        entries |= _csp_entries(config, with_pool)
    return DefaultSpace(entries, _short_list(config, entries, windows, banks))


def self_paced_space(config: Config, windows: Trials, with_pool: bool) -> DefaultSpace:
    """Return the default space, with the window's length and the command rule in place of the trial's window."""
    rule = config.commands
    assert rule is not None
    entries = default_space(config, windows, windows.window, with_pool).entries
    entries["commands.smooth"] = sorted({0.3, 0.8, rule.smooth})
    entries["commands.baseline"] = sorted({10.0, 60.0, rule.baseline})
    if "data.window" not in entries:  # the model is pretrained on windows of one length
        return DefaultSpace(entries, [])

    del entries["data.window"]
    entries["commands.seconds"] = sorted({1.5, 3.0, rule.seconds})
    for name, voter in config.voters.items():
        if voter.kind == "covariance" and voter.penalty:
            entries[f"voters.{name}.penalty"] = _log_range(voter.penalty / 10, voter.penalty * 3)

    banks = candidate_bands(config, windows)
    short_list: list[dict[str, Any]] = []
    for name in ("wide", "individual"):
        if name in banks:
            short_list.append({"filterbank.bands": banks[name]})
    short_list += [{"commands.seconds": 3.0}, {"commands.seconds": 1.5}]
    return DefaultSpace(entries, short_list)
