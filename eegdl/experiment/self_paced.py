"""`train` and `evaluate` with `--self-paced`."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from eegdl.config.schema import Config
from eegdl.data.options import ReadOptions
from eegdl.data.recording import UNKNOWN
from eegdl.data.sources import open_recordings
from eegdl.data.splits import refuse_shared
from eegdl.data.trials import Trials
from eegdl.decoder.checks import check_model
from eegdl.decoder.model_file import save_model
from eegdl.deploy.predictions import commands_csv
from eegdl.errors import EegdlError, listing, recorded_warnings, warn
from eegdl.experiment.data import Given, Tell
from eegdl.experiment.folder import RunFolder
from eegdl.experiment.results import Results
from eegdl.files import write_text
from eegdl.metrics.results import Evaluation
from eegdl.online.commands import Command, confidence
from eegdl.tasks.self_paced.fitting import check_windows, fit_self_paced
from eegdl.tasks.self_paced.scoring import Fold, Tested, event_scores, last_quarter, make_folds, put_to_test
from eegdl.tasks.self_paced.stretches import Stretch, find_stretches, windows_of, within


def _read(config: Config, given: Given | None, tell: Tell) -> tuple[list[Stretch], Trials]:
    data = config.data
    if not data.files or (given and (given.files or given.test)):
        raise EegdlError(
            "A self-paced model learns from continuous recordings, as epochs lack the idle time between cues. Give "
            "the names of their files."
        )
    if data.pool or data.init or config.align.mode == "session" or config.training.devices * config.training.nodes > 1:
        raise EegdlError("--self-paced goes with none of --pool, --init, --devices and --align session.")
    assert config.commands
    options = ReadOptions(**data.reading())
    stretches = find_stretches(open_recordings(data.files, options), options, config.commands.cue_seconds)
    check_windows(windows := windows_of(stretches, config.commands.seconds, options))
    check_model(config, windows)
    for note in windows.notes:
        tell(note)
    tell(f"Data: {_describe(stretches, windows)}")
    return stretches, windows


def _describe(stretches: Sequence[Stretch], windows: Trials) -> str:
    names = [cue.name for stretch in stretches for cue in stretch.cues]
    cues = listing(f"{name} {names.count(name)}" for name in windows.classes[1:])
    minutes = sum(stretch.stop for stretch in stretches) / 60
    return f"{minutes:.1f} minutes with cues ({cues}), {len(windows.channels)} channels, {windows.sfreq:g} Hz"


def _test_files(config: Config, windows: Trials) -> tuple[list[Stretch], Trials]:
    assert config.commands
    options = replace(ReadOptions(**config.data.reading()), channels=windows.channels).for_other_files()
    stretches = find_stretches(
        open_recordings(config.data.test, options), options, config.commands.cue_seconds, need_cues=False
    )
    spelling = {name.casefold(): name for name in windows.classes}
    if foreign := {cue.name for own in stretches for cue in own.cues if cue.name.casefold() not in spelling} - {
        UNKNOWN
    }:
        warn(f"The test data has class {listing(sorted(foreign))}, which the training data lacks; it is left out.")
    renamed = [[cue._replace(name=spelling.get(cue.name.casefold(), UNKNOWN)) for cue in own.cues] for own in stretches]
    stretches = [replace(own, cues=cues) for own, cues in zip(stretches, renamed, strict=True)]
    refuse_shared(windows, test := windows_of(stretches, config.commands.seconds, options, config.commands.seconds))
    return stretches, test


def _tested(config: Config, windows: Trials, fold: Fold) -> list[Tested]:
    """No training window shares a sample with a test window, be it in a copy of its file."""
    held = within(windows, fold.test, wholly=False)
    train = windows[within(windows, fold.train, wholly=True) & ~held]
    refuse_shared(train, windows[np.flatnonzero(within(windows, fold.test, wholly=True))[::4]])
    return put_to_test(fit_self_paced(config, train, fold.train), fold.test)


def _finish(result: Evaluation, tested: Sequence[Tested], writer: Results, described: str) -> Evaluation:
    rows = []
    for own in tested:
        fired, trace, evidence = own.commands()[0], own.trace, own.trace.evidence(own.calibration)
        found = [
            Command(trace.times[k], trace.classes[fired[k]], confidence(evidence[k])) for k in np.flatnonzero(fired)
        ]
        rows.append((own.stretch.recording.name, found))
    write_text(writer.folder.path / "commands.csv", commands_csv(rows))
    return writer.finish(replace(result, commands=event_scores(tested), data=described))


def train_self_paced(config: Config, folder: RunFolder, tell: Tell, given: Given | None) -> Evaluation:
    with recorded_warnings() as warnings:
        stretches, windows = _read(config, given, tell)
        test, test_windows = _test_files(config, windows) if config.data.test else (None, None)
        folder.begin(config, [windows.fingerprint(), test_windows.fingerprint() if test_windows else None, None])
        writer, fold = Results(folder, windows, warnings, cued=False), last_quarter(stretches)
        names = listing((stretch.name for stretch in test or fold.test), 3)
        tell(f"Training {config.model} and setting its threshold, to test it on {names}.")
        tested = [] if test else _tested(config, windows, fold)
        if not test:
            tell("Training the final model on everything.")
        model = fit_self_paced(config, windows, stretches)
        if folder.kept:
            save_model(model, folder.path / "model.eegdl")
        protocol = "test" if test else "holdout"
        result = Evaluation(None, config.model, config.align.mode, protocol, names, config=config, fitted=model)
        return _finish(result, tested or put_to_test(model, test or []), writer, _describe(stretches, windows))


def evaluate_self_paced(
    config: Config, folder: RunFolder, tell: Tell, given: Given | None, on_fold: Callable[[int, int], None]
) -> Evaluation:
    settings = config.evaluation
    if settings.rivals or settings.repeats > 1:
        raise EegdlError("--self-paced evaluates one model, without --repeats. Compare runs with `eegdl report`.")
    with recorded_warnings() as warnings:
        stretches, windows = _read(config, given, tell)
        folds, tested = list(make_folds(stretches, settings.protocol, settings.folds)), list[Tested]()
        folder.begin(config, [windows.fingerprint(), None, None])
        writer = Results(folder, windows, warnings, cued=False)
        for done, fold in enumerate(folds):
            on_fold(done, len(folds))
            tested += _tested(config, windows, fold)
        on_fold(len(folds), len(folds))
        name = f"{len(folds)} folds of unseen {'stretches' if settings.protocol == 'kfold' else settings.protocol}"
        result = Evaluation(None, config.model, config.align.mode, settings.protocol, name, config=config)
        return _finish(result, tested, writer, _describe(stretches, windows))
