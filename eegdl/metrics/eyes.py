"""Checks for eye movements: how well do slow waves near the eyes alone tell the classes apart?"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from eegdl.config.schema import Config
from eegdl.data.electrodes.channels import frontal_channels
from eegdl.data.splits import Split
from eegdl.data.trials import Trials
from eegdl.errors import warn
from eegdl.functional.large_ridge import fit_large_ridge, is_large
from eegdl.functional.ridge import fit_ridge
from eegdl.layers import FilterBank
from eegdl.metrics.scores import Scores, wilson_interval
from eegdl.progress import counted

_SLOW_BAND = (0.5, 4.0)  # Hz
_FILTER_SECONDS = 2
_FEATURE_RATE = 10  # Hz, roughly, to which the slow waves are decimated
_TRIALS_AT_ONCE = 512


def _slow_waves(volts: np.ndarray, sfreq: float) -> torch.Tensor:
    """Turn (trials, channels, samples) into (trials, features): slow waves, each scaled to a root mean square of 1."""
    microvolts = torch.from_numpy(np.nan_to_num(volts * 1e6, posinf=0, neginf=0))
    stride = max(1, int(sfreq / _FEATURE_RATE))
    bank = FilterBank([_SLOW_BAND], sfreq, seconds=_FILTER_SECONDS, stride=stride)
    waves: torch.Tensor = bank(microvolts - microvolts.mean(-1, keepdim=True))[:, 0]
    without_blinks = waves - waves.mean(1, keepdim=True)
    waves = torch.cat([waves, without_blinks], 1)
    root_mean_square = waves.square().mean(-1, keepdim=True).sqrt()
    return (waves / (root_mean_square + 1e-9)).flatten(1)


def _features(trials: Trials, rows: list[int]) -> torch.Tensor:
    """Return the slow waves of the channels at `rows`, as (trials, features)."""
    batches = []
    for start in range(0, len(trials), _TRIALS_AT_ONCE):
        batches.append(_slow_waves(trials.data[start : start + _TRIALS_AT_ONCE, rows], trials.sfreq))
    return torch.cat(batches)


def _ridge_accuracy(features: torch.Tensor, trials: Trials, splits: Sequence[Split]) -> float:
    """Fit a ridge classifier on each split, and return the accuracy over all their test sides."""
    targets = torch.from_numpy(trials.targets)
    hits = []
    for split in counted("Folds of the eye check", splits):
        fit = fit_large_ridge if is_large(len(split.train), features.shape[1]) else fit_ridge
        one_hot = F.one_hot(targets[split.train], len(trials.classes)).float()
        ridge = fit(features[split.train], one_hot)
        predicted = (features[split.test] @ ridge.weight + ridge.bias).argmax(1)
        hits.append((predicted == targets[split.test]).numpy())
    return float(np.concatenate(hits).mean())


def _uses_slow_waves(config: Config) -> bool:
    if any(getattr(voter, "bands", None) == "none" for voter in config.voters.values()):  # it is not filtered
        return True
    lowest_frequency = min(low for low, _ in config.filterbank.bands)
    return lowest_frequency < _SLOW_BAND[1]


def eye_check(trials: Trials, splits: Sequence[Split], scores: Scores, config: Config) -> dict[str, Any] | None:
    """Score a linear model on the frontal channels' 0.5-4 Hz, on the splits that gave the model its `scores`.

    Warn if the model uses those frequencies, and this control beats chance and may be as good as the model.
    Return `eye_check` of `metrics.json`; None without frontal channels, or if a split has no training trial.
    """
    rows = frontal_channels(trials.channels)
    if not rows or any(not len(split.train) for split in splits):
        return None
    accuracy = _ridge_accuracy(_features(trials, rows), trials, splits)
    n_tested = len(np.unique(np.concatenate([split.test for split in splits])))
    uses_slow_waves = _uses_slow_waves(config)
    is_as_good = accuracy > scores.chance_threshold and wilson_interval(accuracy, n_tested)[1] >= scores.accuracy
    is_suspect = uses_slow_waves and is_as_good
    if is_suspect:
        warn(
            f"Slow waves near the eyes alone score {accuracy:.1%}, against {scores.accuracy:.1%} for "
            f"{config.model}, which uses those frequencies. It may be reading eye movements: keep "
            "filterbank.bands above 8 Hz, and give no network the unfiltered signal."
        )
    return {
        "accuracy": accuracy,
        "channels": [trials.channels[row] for row in rows],
        "model_uses_slow_waves": uses_slow_waves,
        "suspect": is_suspect,
    }
