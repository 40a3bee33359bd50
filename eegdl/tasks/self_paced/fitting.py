"""Fitting on labelled windows, and setting thresholds on stretches that a model has not seen."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from eegdl.config.schema import Config
from eegdl.data.trials import Trials
from eegdl.decoder.fitting import Fit, fit_models
from eegdl.decoder.model import Model
from eegdl.errors import EegdlError, listing
from eegdl.metrics.outcome import widen
from eegdl.online.artefacts import swings, usual_swings
from eegdl.online.commands import IDLE, Calibration, log_odds
from eegdl.online.decoder import NAN_FAULT, OnlineOptions, replay
from eegdl.tasks.self_paced.events import Trace, idle_minutes, rates
from eegdl.tasks.self_paced.stretches import Stretch, in_parts, within

_FOLDS, _LEAST_IDLE_SECONDS = 4, 10
_LEVELS = np.linspace(6, 0.2, 146)  # the thresholds that are tried, in spreads
_MARGIN = 1.2  # a later run differs more from the training runs than their stretches do from each other


def trace_of(model: Model, stretch: Stretch, classes: tuple[str, ...]) -> Trace:
    """Through the loop that `stream` runs, only with more windows at once."""
    (first, last), options = model.info.signal.window, OnlineOptions.for_commands(model.info)
    span = max(0.0, stretch.start - (last - first) + options.step), stretch.stop
    decisions = list(replay(model, stretch.recording, options, span, windows_at_once=32))
    known = model.info.signal.classes
    rows = np.array([np.full(len(known), np.nan) if own.fault else own.probabilities for own in decisions])
    times, present = np.array([own.end for own in decisions]), np.array([own.fault != NAN_FAULT for own in decisions])
    return Trace(
        stretch.name, times, widen(rows.reshape(-1, len(known)), known, classes), present, stretch.cues, classes
    )


def _joined(parts: Sequence[Trace]) -> Trace:
    keys = "times", "probabilities", "present"
    joined: dict[str, Any] = {key: np.concatenate([getattr(part, key) for part in parts]) for key in keys}
    return replace(parts[0], **joined)


def _with_thresholds(calibration: Calibration, traces: Sequence[Trace]) -> Calibration:
    """A threshold that n false commands passed is expected to let n + 1 through in as much new time, and a margin."""
    idle = np.concatenate([log_odds(trace.probabilities[trace.idle]) for trace in traces])
    calibration = replace(calibration, start=np.nanmean(idle, 0), spread=max(float(np.nanstd(idle)), 1e-3))
    thresholds, minutes = calibration.spread * _LEVELS, idle_minutes(traces)
    found = rates(traces, [trace.commands(calibration, thresholds) for trace in traces])["false_per_minute"]
    worst = np.maximum.accumulate(found)  # under a low threshold, evidence hardly falls to fire again
    last = np.flatnonzero(np.diff(worst, append=np.inf))  # the lowest threshold of each rate
    last[-1] = np.argmax(worst == worst[-1])
    return replace(calibration, thresholds=thresholds[last], false_rates=_MARGIN * (worst[last] + 1 / minutes))


def _inner_folds(windows: Trials, stretches: Sequence[Stretch]) -> list[tuple[list[Stretch], np.ndarray]]:
    """Each with the windows that share no sample with it."""
    for each in (False, True):
        folds = [(held, ~within(windows, held, wholly=False)) for held in in_parts(stretches, _FOLDS, each)]
        if all(set(windows.labels[rest]) == set(windows.labels) for _, rest in folds):
            return folds
    raise EegdlError(
        "There are too few cues to set a threshold on stretches that the model has not seen. Record at least a few "
        f"of each command ({listing(windows.classes[1:])}), with idle time between them."
    )


def check_windows(windows: Trials) -> None:
    if not (windows.labels != IDLE).any():
        raise EegdlError("There is no cue of a command, only idle time. Check --events and --classes.")
    seconds = windows.window[1] - windows.window[0]
    if np.sum(windows.labels == IDLE) * seconds * windows.novelty < _LEAST_IDLE_SECONDS:
        raise EegdlError(
            f"The recordings have too little idle time: stretches of over {seconds:g} s between cues, or of a class "
            "named rest or idle. Record with longer pauses, or shorten commands.seconds."
        )


def fit_self_paced(config: Config, windows: Trials, stretches: Sequence[Stretch]) -> Model:
    """Of `windows`, only those within `stretches` are used."""
    assert config.commands
    check_windows(windows := windows[within(windows, stretches, wholly=True)])
    found = np.array([swings(window) for window in windows.pick(config.needs or windows.channels).data])
    typical, limits = usual_swings(found)
    windows = windows[(found <= limits).all((1, 2))]
    guarded = Calibration(
        **config.commands.model_dump(exclude={"seconds", "cue_seconds"}), typical=typical, limits=limits
    )

    def fitted(some: Trials) -> Model:
        (model,) = fit_models([Fit(config, some)])
        rows = [list(config.needs or windows.channels).index(name) for name in model.info.signal.channels]
        model.info = replace(model.info, commands=replace(guarded, typical=typical[:, rows], limits=limits[:, rows]))
        return model

    final, parts = fitted(windows), []
    for held, rest in _inner_folds(windows, stretches):
        model = fitted(windows[rest])
        parts += [(stretch, trace_of(model, stretch, final.info.signal.classes)) for stretch in held]
    parts.sort(key=lambda part: (part[0].recording.name, part[0].start))
    traces = [_joined([trace for _, trace in own]) for _, own in groupby(parts, lambda part: part[0].recording.name)]
    assert final.info.commands
    usable = [trace for trace in traces if len(trace.times) > 1]
    final.info = replace(final.info, commands=_with_thresholds(final.info.commands, usable))
    return final
