"""Cleans a model's training trials as its settings say."""

from eegdl.cleaning.cleaned import Cleaned, clean, without_stops
from eegdl.cleaning.screening import Rules, ScreeningCache
from eegdl.cleaning.spectra import checked_band
from eegdl.config.schema import Config
from eegdl.data.trials import Trials
from eegdl.online.info import ModelInfo


def clean_for(config: Config, trials: Trials, cache: ScreeningCache, start: ModelInfo | None = None) -> Cleaned:
    """Fill in failed electrodes and leave out huge trials, as `config.cleaning` says.

    start: of the model that is fine-tuned. The trials must then be in its form.
    """
    rules = Rules(checked_band(config.filterbank.spans), config.cleaning.fill, config.cleaning.outlier)
    if not config.cleaning.is_screening:
        return without_stops(trials)
    known_electrodes = None
    if start is not None and start.signal.channels == trials.channels:
        known_electrodes = start.electrodes
    return clean(trials, rules, cache, known_electrodes)
