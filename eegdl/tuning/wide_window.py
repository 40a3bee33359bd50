"""Reading more of each trial than the usual window, so that a study can search earlier and later."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np

from eegdl.config.catalog import with_settings
from eegdl.config.schema import Config
from eegdl.data.splits import Split
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError
from eegdl.experiment.data import HoldOut, RunData, join_test, load_data, silent

_LATER, _MOST_LOST = (
    (2.5, 2.0, 1.0, 0.0),
    0.1,
)  # seconds after the usual window; the share of trials that may not have them


def same_cues(trials: Trials, others: Trials) -> np.ndarray:
    """Mark the trials whose cue is among those of `others`."""
    known, own = (zip(t.origin.file.tolist(), t.origin.onset.tolist(), strict=True) for t in (others, trials))
    return np.array(list(map(set(known).__contains__, own)))


def read_window(config: Config, window: tuple[float, float]) -> RunData:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they were given when the usual window was read
        return load_data(with_settings(config, {"data.window": list(window)}), silent)


def widest(config: Config, data: RunData, train: Trials) -> RunData | None:
    """The training trials from their cue on, as far as they stay clear of the next cue. None if there is no more."""
    origin, (start, stop) = data.trials.origin, data.trials.window
    if config.data.window or not data.recordings or len(np.unique(origin.blocks())) < len(data.trials):
        return None
    if any(recording.epoch or any(marker.span for marker in recording.markers) for recording in data.recordings):
        return None
    room = min(np.diff(origin.onset[origin.file == file]).min(initial=np.inf) for file in set(origin.file.tolist()))
    for later in _LATER:
        window = min(start, 0.0), float(max(stop, min(stop + later, np.floor(10 * room + 1e-6) / 10 + min(start, 0))))
        with contextlib.suppress(EegdlError):
            wide = (
                read_window(with_settings(config, {"data.test": []}), window)
                if window[1] - window[0] <= room + 1e-6
                else None
            )
            if wide and (kept := same_cues(wide.trials, train)).sum() >= (1 - _MOST_LOST) * len(train):
                return replace(wide, trials=wide.trials[kept])
    return None


def same_hold_out(data: RunData, held: HoldOut) -> HoldOut:
    """The test of `held`, on trials that were cut anew."""
    if data.test is not None:
        return join_test(data)
    tested = same_cues(data.trials, held.test)
    return HoldOut(data.trials, Split(held.split.name, np.flatnonzero(~tested), np.flatnonzero(tested)), held.protocol)
