"""Compares a stateful export with its model, on a short simulated session with every kind of fault."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from eegdl.data.preprocessing.resampling import resample
from eegdl.decoder.model import Model
from eegdl.deploy.export_check import probe_trials
from eegdl.deploy.stateful.interface import Interface
from eegdl.deploy.stateful.runtime import StatefulExport
from eegdl.errors import EegdlError
from eegdl.online.artefacts import swings
from eegdl.online.decision import Decision
from eegdl.online.steps import Window

TOLERANCE = 1e-3  # of the probabilities
_N_SOUND = 10  # windows at the start, and as many at the end
_NEW_DAY = 0.25  # the spread of the electrodes' gains, which the alignment must follow
_NEAR_TIE = 0.01  # of the evidence


def _like_training(model: Model, count: int) -> np.ndarray:
    """Return noise (trials, channels, samples) in volts, which the model's checks take for sound EEG."""
    info = model.info
    if info.electrodes is None:
        eeg = probe_trials(model, count)
    else:
        spectra = replace(info.electrodes.spectra, is_low=False)
        random = np.random.default_rng(0)
        bands = []
        for covariance, values in zip(info.electrodes.covariances, spectra.band_values, strict=True):
            powers, vectors = np.linalg.eigh(covariance / 2)
            white = random.standard_normal((count, len(powers), values.stop - values.start))
            bands.append(vectors * np.sqrt(np.maximum(powers, 0)) @ white)
        eeg = spectra.signals(np.concatenate(bands, -1))
    if info.commands:
        share_of_limit = swings(eeg, info.signal.sfreq, info.commands.is_cleaned) / info.commands.limits
        eeg = eeg / max(1, 2 * np.median(share_of_limit.max((1, 2))))
    return np.asarray(eeg)


def _spoilt(eeg: np.ndarray, row: int) -> Iterator[np.ndarray]:
    """Yield each of these windows with another fault. row: the channel that fails, where it is one."""
    trials = iter(eeg)
    is_failing = (np.arange(eeg.shape[1]) == row)[:, None]
    is_late = np.arange(eeg.shape[2]) > eeg.shape[2] / 2
    yield np.where(is_failing, 0, next(trials))
    yield np.where(is_failing, np.nan, next(trials))
    yield np.where(is_late, np.inf, next(trials))
    yield np.where(is_late, 0, next(trials))
    yield 1e3 * next(trials)
    yield next(trials) + is_failing * np.random.default_rng(1).normal(0, 30 * eeg.std(), eeg.shape[2])


def _simulated_session(model: Model, interface: Interface) -> list[np.ndarray]:
    """Return windows (the model's channels, samples) at the export's rate."""
    signal = model.info.signal
    eeg = _like_training(model, 3 * _N_SOUND)
    eeg = eeg * np.exp(np.random.default_rng(2).uniform(-_NEW_DAY, _NEW_DAY, (len(signal.channels), 1)))
    if interface.sfreq != signal.sfreq:
        eeg = resample(eeg, signal.sfreq, interface.sfreq)
        eeg = eeg[..., np.minimum(np.arange(interface.window_samples), eeg.shape[2] - 1)]
    first, middle, last = np.split(eeg, 3)
    windows = [*first, *_spoilt(middle, row=int(np.argmin(interface.is_missing))), *last]
    return [np.where(interface.is_missing[:, None], np.nan, window).astype(np.float32) for window in windows]


def _decisions(
    predictor: Model | StatefulExport, interface: Interface, session: list[np.ndarray], threshold: float | None
) -> list[Decision]:
    rows = ~interface.is_missing if isinstance(predictor, StatefulExport) else slice(None)
    steps = predictor.steps(interface.plan)
    if threshold is not None:
        steps.threshold = threshold
    windows = [
        Window(volts[rows], interface.sfreq, interface.is_missing[rows], number * interface.step_seconds)
        for number, volts in enumerate(session)
    ]
    return list(steps.decide(windows, interface.novelty))


def _threshold_that_fires(decisions: list[Decision]) -> float | None:
    """Return one in the middle of the evidence's steepest rise, so that commands are compared too."""
    levels = [decision.evidence.max() for decision in decisions if len(decision.evidence)]
    rises = [(later - earlier, (earlier + later) / 2) for earlier, later in pairwise(levels) if later > earlier]
    return float(max(rises)[1]) if rises else None


def _disagreement(expected: Decision, found: Decision, is_present: np.ndarray) -> str:
    """Name what differs between two decisions, other than their probabilities; "" if nothing does."""
    if found.code != expected.code:
        return f"the fault {found.code.name} for {expected.code.name}"
    if not expected.code and not np.array_equal(found.states > 0, expected.states[is_present] > 0):
        return "other electrodes to fill in"
    is_near_tie = np.any(np.abs(expected.evidence - expected.threshold) < _NEAR_TIE)
    commands = [decision.command and decision.command.command for decision in (found, expected)]
    if commands[0] != commands[1] and not is_near_tie:
        return "the command {} for {}".format(*commands)
    return ""


def largest_difference(model: Model, export: StatefulExport) -> float:
    """Return the largest difference of the probabilities. Raise if any fault, filling or command differs."""
    interface = export.interface
    session = _simulated_session(model, interface)
    threshold = _threshold_that_fires(_decisions(model, interface, session, None))
    expected, found = (_decisions(predictor, interface, session, threshold) for predictor in (model, export))
    if all(decision.code for decision in expected):
        raise EegdlError(f"The export cannot be checked: on simulated EEG, {expected[0].fault}. Nothing was written.")
    differences = []
    for pair in zip(expected, found, strict=True):
        disagreement = _disagreement(*pair, ~interface.is_missing)
        if disagreement:
            raise EegdlError(f"On simulated EEG, the export gives {disagreement}. Nothing was written.")
        differences.append(np.abs(pair[0].probabilities - pair[1].probabilities).max())
    return float(np.max(differences))
