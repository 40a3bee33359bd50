"""The eye-movement check: how well do slow waves near the eyes alone tell the classes?"""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from eegdl.config.schema import Config
from eegdl.data.channels import frontal_channels
from eegdl.errors import warn
from eegdl.functional.ridge import fit_ridge
from eegdl.layers import FilterBank
from eegdl.metrics.outcome import Outcome
from eegdl.metrics.scores import wilson_interval

_SLOW = (0.5, 4.0)


def eye_check(outcome: Outcome, config: Config) -> dict[str, Any] | None:
    """Score a linear model on the frontal channels' 0.5-4 Hz, on the same splits. None without such channels."""
    trials = outcome.trials
    if not (rows := frontal_channels(trials.channels)) or any(not len(split.train) for split in outcome.splits):
        return None
    frontal = torch.from_numpy(trials.data[:, rows] * 1e6)
    bank = FilterBank([_SLOW], trials.sfreq, seconds=2, stride=max(1, int(trials.sfreq / 10)))
    waves = bank(frontal - frontal.mean(-1, keepdim=True))[:, 0]
    waves = torch.cat([waves, waves - waves.mean(1, keepdim=True)], 1)  # the second half is free of blinks
    features = (waves / (waves.square().mean(-1, keepdim=True).sqrt() + 1e-9)).flatten(1)
    targets, hits = torch.from_numpy(trials.targets), []
    for split in outcome.splits:
        ridge = fit_ridge(features[split.train], F.one_hot(targets[split.train], len(trials.classes)).float())
        hits.append(((features[split.test] @ ridge.weight + ridge.bias).argmax(1) == targets[split.test]).numpy())
    accuracy, count = float(np.concatenate(hits).mean()), len(np.unique(outcome.index))
    luck = outcome.scores().chance_threshold
    unfiltered = any(getattr(voter, "bands", None) == "none" for voter in config.voters.values())
    uses_slow = unfiltered or min(low for low, _ in config.filterbank.bands) < _SLOW[1]
    as_good = accuracy > luck and wilson_interval(accuracy, count)[1] >= outcome.hits.mean()
    if uses_slow and as_good:
        warn(
            f"Slow waves near the eyes alone score {accuracy:.1%}, against {outcome.hits.mean():.1%} for "
            f"{outcome.model}, which uses those frequencies. It may be reading eye movements: keep "
            "filterbank.bands above 8 Hz."
        )
    channels = [trials.channels[row] for row in rows]
    return {
        "accuracy": accuracy,
        "channels": channels,
        "model_uses_slow_waves": uses_slow,
        "suspect": uses_slow and as_good,
    }
