"""Fits a self-paced model on labelled windows, and sets its thresholds on stretches that it has not seen."""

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
from eegdl.metrics.outcome import in_class_order
from eegdl.online.artefacts import swings, usual_swings
from eegdl.online.commands import IDLE, Calibration, log_odds
from eegdl.online.decision import Decision, filling_remark
from eegdl.online.decoder import OnlineOptions, replay
from eegdl.online.faults import Fault
from eegdl.tasks.self_paced.events import idle_minutes, rates
from eegdl.tasks.self_paced.scoring import DecodedStretch
from eegdl.tasks.self_paced.splits import inner_splits
from eegdl.tasks.self_paced.stretches import Stretch
from eegdl.tasks.self_paced.traces import Trace

THRESHOLD_FOLDS = 4
_LEAST_IDLE_SECONDS = 10
_WINDOWS_AT_ONCE = 32
_LEAST_SPREAD = 1e-3
_CANDIDATE_THRESHOLDS = np.linspace(6, 0.2, 146)  # in standard deviations of the idle log odds
_MARGIN = 1.2  # a later run differs more from the training runs than their stretches do from each other


def _decisions(model: Model, stretch: Stretch) -> list[Decision]:
    """Decode a stretch through the loop that `stream` runs, only with more windows at once."""
    window_start, window_stop = model.info.signal.window
    window_seconds = window_stop - window_start
    options = OnlineOptions.for_commands(model.info)
    start = max(0.0, stretch.start - window_seconds + options.step)  # so the first window ends a step into the stretch
    return list(replay(model, stretch.recording, options, (start, stretch.stop), windows_at_once=_WINDOWS_AT_ONCE))


def _trace_of(
    decisions: list[Decision], stretch: Stretch, model_classes: tuple[str, ...], classes: tuple[str, ...]
) -> Trace:
    """Collect a stretch's decisions, with a column for each of `classes`."""
    unsound = np.full(len(model_classes), np.nan)
    rows = [unsound if decision.fault else decision.probabilities for decision in decisions]
    probabilities = np.array(rows).reshape(-1, len(model_classes))
    return Trace(
        name=stretch.name,
        times=np.array([decision.end for decision in decisions]),
        probabilities=in_class_order(probabilities, model_classes, classes),
        present=np.array([decision.code not in (Fault.LOST, Fault.STOPPED) for decision in decisions], bool),
        cues=stretch.cues,
        classes=classes,
    )


def decode_stretches(
    model: Model, stretches: Sequence[Stretch], classes: tuple[str, ...] | None = None
) -> list[DecodedStretch]:
    """Run the model over each stretch that is long enough for a window.

    classes: the columns of the traces, if not the model's own.
    """
    assert model.info.commands
    signal = model.info.signal
    decoded = []
    for position, stretch in enumerate(stretches):
        decisions = _decisions(model, stretch)
        trace = _trace_of(decisions, stretch, signal.classes, classes or signal.classes)
        if not len(trace.times):
            continue
        decoded.append(
            DecodedStretch(
                file=stretch.recording.name,
                subject=str(stretch.recording.subject),
                trace=trace,
                calibration=model.info.commands,
                position=position,
                remark=filling_remark(decisions, signal.channels, stretch.name),
            )
        )
    return decoded


def joined_by_file(decoded: Sequence[DecodedStretch]) -> list[DecodedStretch]:
    """Join each file's stretches, though different models decoded them: the evidence then runs on as it does live.

    A file with a single window is left out.
    """
    joined = []
    in_order = sorted(decoded, key=lambda stretch: (stretch.file, stretch.trace.times[0]))
    for _, group in groupby(in_order, lambda stretch: stretch.file):
        stretches = list(group)
        traces = [stretch.trace for stretch in stretches]
        whole_trace = replace(
            traces[0],
            times=np.concatenate([trace.times for trace in traces]),
            probabilities=np.concatenate([trace.probabilities for trace in traces]),
            present=np.concatenate([trace.present for trace in traces]),
        )
        if len(whole_trace.times) > 1:
            joined.append(replace(stretches[0], trace=whole_trace))
    return joined


def _one_threshold_for_each_rate(false_rates: np.ndarray) -> np.ndarray:
    """Return the index of the lowest threshold that gives each rate; for the highest rate, that of the highest.

    false_rates: rising, for falling thresholds.
    """
    index = np.flatnonzero(np.diff(false_rates, append=np.inf))
    index[-1] = np.argmax(false_rates == false_rates[-1])
    return index


def with_thresholds(calibration: Calibration, traces: Sequence[Trace]) -> Calibration:
    """Add what the traces' idle time shows: the log odds' baseline and spread, and each threshold's false commands.

    A threshold that n false commands passed in T idle minutes is expected to let n + 1 through in as much new time,
    and a margin: expected rate = 1.2 (n + 1) / T.
    """
    idle_log_odds = np.concatenate([log_odds(trace.probabilities[trace.idle]) for trace in traces])
    baseline = np.nanmean(idle_log_odds, 0).astype(float)  # as it is after saving
    spread = max(float(np.nanstd(idle_log_odds)), _LEAST_SPREAD)
    calibration = replace(calibration, start=baseline, spread=spread)

    thresholds = spread * _CANDIDATE_THRESHOLDS
    fired = [trace.commands(trace.evidence(calibration), calibration, thresholds) for trace in traces]
    # Under a low threshold, evidence hardly falls to fire again, so the rate is kept from dropping.
    false_rates = np.maximum.accumulate(rates(traces, fired).false_per_minute)
    kept = _one_threshold_for_each_rate(false_rates)
    expected_rates = _MARGIN * (false_rates[kept] + 1 / idle_minutes(traces))
    return replace(calibration, thresholds=thresholds[kept], false_rates=expected_rates)


def check_windows(windows: Trials) -> None:
    """Refuse training windows without a command, or with too little idle time."""
    if not (windows.labels != IDLE).any():
        raise EegdlError("There is no cue of a command, only idle time. Check --events and --classes.")
    seconds = windows.window[1] - windows.window[0]
    idle_seconds = np.sum(windows.labels == IDLE) * seconds * windows.novelty  # windows overlap
    if idle_seconds < _LEAST_IDLE_SECONDS:
        raise EegdlError(
            f"The recordings have too little idle time: stretches of over {seconds:g} s between cues, or of a class "
            "named rest or idle. Record with longer pauses, or shorten commands.seconds."
        )


class GuardedFit:
    """Fits on the windows without a blink or a jolt, and gives each model the limits by which it tells those live.

    typical, limits: (2, channels), the training windows' usual `swings`, and the largest that are allowed.
    windows: those that cleaning keeps, and that stay within the limits on the channels that the model needs.
    """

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
        """Fit a model on `windows`, which are among `self.windows`. It has no thresholds yet.

        stage: names its checkpoints.
        """
        workspace = self.fit.workspace
        if stage:
            workspace = workspace.named(stage)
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
    splits = inner_splits(windows, stretches, THRESHOLD_FOLDS, testable)
    decoded = []
    for number, split in enumerate(splits, 1):
        model = guarded.model(windows[split.train_index(windows)], f"threshold{number}")
        decoded += decode_stretches(model, split.test, final.info.signal.classes)
    assert final.info.commands
    traces = [stretch.trace for stretch in joined_by_file(decoded)]
    final.info = replace(final.info, commands=with_thresholds(final.info.commands, traces))
    return final
