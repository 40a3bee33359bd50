"""The eye-movement check: how well do slow waves near the eyes alone tell the classes?"""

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

_SLOW = (0.5, 4.0)
_TRIALS_AT_ONCE = 512


def _slow_waves(volts: np.ndarray, sfreq: float) -> torch.Tensor:
    """(trials, channels, samples) to (trials, features)."""
    frontal = torch.from_numpy(np.nan_to_num(volts * 1e6, posinf=0, neginf=0))
    bank = FilterBank([_SLOW], sfreq, seconds=2, stride=max(1, int(sfreq / 10)))
    waves: torch.Tensor = bank(frontal - frontal.mean(-1, keepdim=True))[:, 0]
    waves = torch.cat([waves, waves - waves.mean(1, keepdim=True)], 1)  # the second half is free of blinks
    return (waves / (waves.square().mean(-1, keepdim=True).sqrt() + 1e-9)).flatten(1)


def eye_check(trials: Trials, splits: Sequence[Split], scores: Scores, config: Config) -> dict[str, Any] | None:
    """Score a linear model on the frontal channels' 0.5-4 Hz, on the same splits. None without such channels."""
    if not (rows := frontal_channels(trials.channels)) or any(not len(split.train) for split in splits):
        return None
    starts = range(0, len(trials), _TRIALS_AT_ONCE)
    features = torch.cat([_slow_waves(trials.data[i : i + _TRIALS_AT_ONCE, rows], trials.sfreq) for i in starts])
    targets = torch.from_numpy(trials.targets)
    hits = []
    for split in counted("Folds of the eye check", splits):
        fit = fit_large_ridge if is_large(len(split.train), features.shape[1]) else fit_ridge
        ridge = fit(features[split.train], F.one_hot(targets[split.train], len(trials.classes)).float())
        hits.append(((features[split.test] @ ridge.weight + ridge.bias).argmax(1) == targets[split.test]).numpy())
    accuracy = float(np.concatenate(hits).mean())
    count = len(np.unique(np.concatenate([split.test for split in splits])))
    unfiltered = any(getattr(voter, "bands", None) == "none" for voter in config.voters.values())
    uses_slow = unfiltered or min(low for low, _ in config.filterbank.bands) < _SLOW[1]
    as_good = accuracy > scores.chance_threshold and wilson_interval(accuracy, count)[1] >= scores.accuracy
    if uses_slow and as_good:
        warn(
            f"Slow waves near the eyes alone score {accuracy:.1%}, against {scores.accuracy:.1%} for "
            f"{config.model}, which uses those frequencies. It may be reading eye movements: keep "
            "filterbank.bands above 8 Hz."
        )
    channels = [trials.channels[row] for row in rows]
    return {
        "accuracy": accuracy,
        "channels": channels,
        "model_uses_slow_waves": uses_slow,
        "suspect": uses_slow and as_good,
    }
