"""Cleaning a model's training trials as its settings say."""

import numpy as np

from eegdl.cleaning.cleaned import Cleaned, clean
from eegdl.cleaning.screening import Rules, ScreeningCache
from eegdl.cleaning.spectra import checked_band
from eegdl.config.schema import Config
from eegdl.data.trials import Trials
from eegdl.online.info import ModelInfo


def clean_for(config: Config, trials: Trials, cache: ScreeningCache, start: ModelInfo | None = None) -> Cleaned:
    """start: of the model that is fine-tuned. The trials are then in its form."""
    rules = Rules(checked_band(config.filterbank.spans), config.cleaning.fill, config.cleaning.outlier)
    if not config.cleaning.is_screening:
        states = np.zeros(trials.shape[:2], np.int8)
        is_huge = np.zeros(len(trials), bool)
        return Cleaned(trials, trials.origin, None, states, np.zeros(states.shape), is_huge, ~is_huge, states[0])
    has_same_electrodes = start is not None and start.signal.channels == trials.channels
    return clean(trials, rules, cache, start.electrodes if start and has_same_electrodes else None)
