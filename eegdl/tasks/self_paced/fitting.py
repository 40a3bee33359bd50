"""Fitting on labelled windows, and setting thresholds on stretches that a model has not seen."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from eegdl.data.electrodes.channels import match_channels
from eegdl.data.trials import Trials
from eegdl.decoder.cleaning import clean_for
from eegdl.decoder.fitting import Fit, fit_models
from eegdl.decoder.model import Model
from eegdl.errors import EegdlError
from eegdl.metrics.outcome import widen
from eegdl.online.artefacts import swings, usual_swings
from eegdl.online.commands import IDLE, Calibration, log_odds
from eegdl.online.decision import Decision, filling_remark
from eegdl.online.decoder import NAN_FAULT, OnlineOptions, replay
from eegdl.tasks.self_paced.events import Trace, idle_minutes, rates
from eegdl.tasks.self_paced.scoring import Tested
from eegdl.tasks.self_paced.splits import inner_splits
from eegdl.tasks.self_paced.stretches import Stretch

THRESHOLD_FOLDS = 4
_LEAST_IDLE_SECONDS = 10
_LEVELS = np.linspace(6, 0.2, 146)  # the thresholds that are tried, in spreads
_MARGIN = 1.2  # a later run differs more from the training runs than their stretches do from each other


def _decisions(model: Model, stretch: Stretch) -> list[Decision]:
    """Through the loop that `stream` runs, only with more windows at once."""
    first, last = model.info.signal.window
    options = OnlineOptions.for_commands(model.info)
    span = max(0.0, stretch.start - (last - first) + options.step), stretch.stop
    return list(replay(model, stretch.recording, options, span, windows_at_once=32))


def _trace_of(decisions: list[Decision], stretch: Stretch, known: tuple[str, ...], classes: tuple[str, ...]) -> Trace:
    rows = [np.full(len(known), np.nan) if decision.fault else decision.probabilities for decision in decisions]
    probabilities = widen(np.array(rows).reshape(-1, len(known)), known, classes)
    times = np.array([decision.end for decision in decisions])
    present = np.array([decision.fault != NAN_FAULT for decision in decisions], bool)
    return Trace(stretch.name, times, probabilities, present, stretch.cues, classes)


def put_to_test(model: Model, stretches: Sequence[Stretch], classes: tuple[str, ...] | None = None) -> list[Tested]:
    """classes: the columns of the traces, if not the model's own."""
    assert model.info.commands
    signal = model.info.signal
    tested = []
    for position, stretch in enumerate(stretches):
        decisions = _decisions(model, stretch)
        trace = _trace_of(decisions, stretch, signal.classes, classes or signal.classes)
        if len(trace.times):
            recording = stretch.recording
            remark = filling_remark(decisions, signal.channels, stretch.name)
            tested.append(Tested(recording.name, str(recording.subject), trace, model.info.commands, position, remark))
    return tested


def joined_by_file(tested: Sequence[Tested]) -> list[Tested]:
    """Each file's stretches as one, though different models decoded them: the evidence then runs on as it does live."""
    joined = []
    in_order = sorted(tested, key=lambda part: (part.file, part.trace.times[0]))
    for _, group in groupby(in_order, lambda part: part.file):
        parts = list(group)
        trace = replace(
            parts[0].trace,
            times=np.concatenate([part.trace.times for part in parts]),
            probabilities=np.concatenate([part.trace.probabilities for part in parts]),
            present=np.concatenate([part.trace.present for part in parts]),
        )
        if len(trace.times) > 1:
            joined.append(replace(parts[0], trace=trace))
    return joined


def with_thresholds(calibration: Calibration, traces: Sequence[Trace]) -> Calibration:
    """A threshold that n false commands passed is expected to let n + 1 through in as much new time, and a margin."""
    idle = np.concatenate([log_odds(trace.probabilities[trace.idle]) for trace in traces])
    start = np.nanmean(idle, 0).astype(float)  # as it is after saving
    calibration = replace(calibration, start=start, spread=max(float(np.nanstd(idle)), 1e-3))
    thresholds = calibration.spread * _LEVELS
    fired = [trace.commands(trace.evidence(calibration), calibration, thresholds) for trace in traces]
    # Under a low threshold, evidence hardly falls to fire again, so the rate is kept from dropping.
    false_rates = np.maximum.accumulate(rates(traces, fired)["false_per_minute"])
    lowest = np.flatnonzero(np.diff(false_rates, append=np.inf))  # the lowest threshold of each rate
    lowest[-1] = np.argmax(false_rates == false_rates[-1])
    expected = _MARGIN * (false_rates[lowest] + 1 / idle_minutes(traces))
    return replace(calibration, thresholds=thresholds[lowest], false_rates=expected)


def check_windows(windows: Trials) -> None:
    if not (windows.labels != IDLE).any():
        raise EegdlError("There is no cue of a command, only idle time. Check --events and --classes.")
    seconds = windows.window[1] - windows.window[0]
    if np.sum(windows.labels == IDLE) * seconds * windows.novelty < _LEAST_IDLE_SECONDS:
        raise EegdlError(
            f"The recordings have too little idle time: stretches of over {seconds:g} s between cues, or of a class "
            "named rest or idle. Record with longer pauses, or shorten commands.seconds."
        )


class GuardedFit:
    """Fits on the windows without a blink or a jolt, and gives each model the limits that tell those live."""

    def __init__(self, fit: Fit) -> None:
        check_windows(fit.trials)
        self.fit = fit
        config = fit.spec.config
        self.is_cleaned = config.removed_sway is not None
        cleaned = clean_for(config, fit.trials, fit.cache.screenings)
        window_swings = np.array([swings(window, fit.trials.sfreq, self.is_cleaned) for window in cleaned.trials.data])
        self.typical, self.limits = usual_swings(window_swings)
        rows = match_channels(config.needs or fit.trials.channels, fit.trials.channels)
        is_calm = (window_swings <= self.limits)[..., rows].all((1, 2))
        self.windows = fit.trials[np.flatnonzero(cleaned.is_kept)[is_calm]]

    def model(self, windows: Trials, stage: str | None = None) -> Model:
        """Return a model of some of `self.windows`, still without thresholds. stage: names its checkpoints."""
        workspace = self.fit.workspace.named(stage) if stage else self.fit.workspace
        (model,) = fit_models([replace(self.fit, trials=windows, workspace=workspace)])
        rows = match_channels(model.info.signal.channels, windows.channels)
        rule = self.fit.spec.config.commands
        assert rule is not None
        calibration = Calibration(
            step=rule.step,
            smooth=rule.smooth,
            baseline=rule.baseline,
            refractory=rule.refractory,
            false_per_minute=rule.false_per_minute,
            typical=self.typical[:, rows],
            limits=self.limits[:, rows],
            is_cleaned=self.is_cleaned,
        )
        model.info = replace(model.info, commands=calibration)
        return model


def fit_self_paced(fit: Fit, stretches: Sequence[Stretch], testable: Sequence[Stretch]) -> Model:
    """Fit on the windows of `stretches`, and set the thresholds on folds of the `testable` ones among them."""
    guarded = GuardedFit(fit)
    windows = guarded.windows
    final = guarded.model(windows)
    tested = []
    for k, split in enumerate(inner_splits(windows, stretches, THRESHOLD_FOLDS, testable), 1):
        model = guarded.model(windows[split.train_index(windows)], f"threshold{k}")
        tested += put_to_test(model, split.test, final.info.signal.classes)
    assert final.info.commands
    traces = [part.trace for part in joined_by_file(tested)]
    final.info = replace(final.info, commands=with_thresholds(final.info.commands, traces))
    return final
