"""Finds the channels, window and classes that two data sets share, to train on one and test on the other."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from eegdl.config.catalog import with_settings
from eegdl.config.request import Request
from eegdl.config.schema import Config
from eegdl.data.checks.agreeing import common_channels, default_window
from eegdl.data.electrodes.channels import channels_to_fill, lacking
from eegdl.data.labels.classes import find_cues
from eegdl.data.opening.dataset import Dataset
from eegdl.data.options import ReadOptions
from eegdl.data.recording import UNKNOWN, Recording
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing, warn

_SHORTEST_WINDOW = 0.5  # seconds


class _Contents(NamedTuple):
    """What a data set has. window: the seconds after the cue that it can give, or would be trained on."""

    channels: list[str]
    window: tuple[float, float]
    classes: list[str]

    @classmethod
    def of(cls, trials: Trials) -> "_Contents":
        return cls(list(trials.channels), trials.window, [name for name in trials.classes if name in trials.labels])


def _training_contents(recordings: Sequence[Recording], options: ReadOptions) -> _Contents:
    cues, _ = find_cues(recordings, options, strict=False)
    classes = sorted({cue.name for file_cues in cues for cue in file_cues} - {UNKNOWN})
    return _Contents(common_channels(recordings), default_window(recordings, cues)[0], classes)


def _test_contents(recordings: Sequence[Recording], options: ReadOptions) -> _Contents:
    """A channel that is marked bad counts, as the model fills it in. Only epochs limit the window."""
    channels = recordings[0].names
    start, stop = -float("inf"), float("inf")
    for recording in recordings:
        missing = lacking(channels, recording.names)
        channels = [name for name in channels if name not in missing]
        if recording.epoch:
            start = max(start, recording.epoch.tmin)
            stop = min(stop, recording.epoch.tmin + recording.epoch.n_samples / recording.sfreq)
    return _Contents(channels, (start, stop), _training_contents(recordings, options).classes)


def _shared_settings(training: _Contents, test: _Contents, config: Config) -> dict[str, object]:
    """Return the settings that keep to what both have, with a warning for each. What the config names stays."""
    data = config.data
    settings: dict[str, object] = {}
    missing = lacking(training.channels, test.channels)
    channels = [name for name in training.channels if name not in missing]
    if missing and not data.channels:
        if not channels:
            raise EegdlError(
                f"The training data ({listing(training.channels)}) and the test data ({listing(test.channels)}) share "
                "no channel. Channels are matched by name."
            )
        settings["data.channels"] = channels
        warn(
            f"The test data lacks {listing(missing, 6)}, so the model is trained on the {len(channels)} channel(s) "
            f"that both have: {listing(channels, 24)}."
        )
    if config.commands:
        return settings

    start, stop = max(training.window[0], test.window[0]), min(training.window[1], test.window[1])
    if not data.window and (start, stop) != training.window and stop - start >= _SHORTEST_WINDOW:
        settings["data.window"] = (start, stop)
        warn(f"The window is {start:g} to {stop:g} s, which the training and the test trials both have.")
    tested = {name.casefold() for name in test.classes}
    classes = [name for name in training.classes if name.casefold() in tested]
    if not data.classes and len(classes) == 1 < len(training.classes):
        raise EegdlError(
            f"Of the training data's classes ({listing(training.classes)}), the test data ({listing(test.classes)}) "
            f"has only {classes[0]}, and a score needs two. If it has more, name them with --classes or --events."
        )
    if not data.classes and 2 <= len(classes) < len(training.classes):
        settings["data.classes"] = classes
        warn(f"Of the training data's classes, the test data has only {listing(classes)}, so just those are trained.")
    return settings


def on_common_ground(request: Request, dataset: Dataset, command: str) -> Request:
    """Return the request with only what the test data has too, if that is another data set.

    For `evaluate` it always is. `train` and `tune` give a model to keep, so for them it is only if the test data has
    half the channels or fewer, or others of its own. Otherwise an electrode is missing, and may be filled in.
    """
    config = request.config
    data = config.data
    has_both = (dataset.test is not None or data.test) and (dataset.trials is not None or data.files)
    if not has_both or data.fill_missing or data.init or (data.channels and command != "evaluate"):
        return request
    options = replace(data.read_options(), fills=config.cleaning.fill is not None)
    if dataset.trials is None:
        training = _training_contents(*dataset.open(data.files, options))
    else:
        training = _Contents.of(dataset.trials)
    recordings: Sequence[Recording] = ()
    if dataset.test is None:
        recordings, test_options = dataset.open(data.test, options.for_other_files(), training.channels)
        test = _test_contents(recordings, test_options)
        own_channels = lacking(common_channels(recordings), training.channels)
    else:
        test = _Contents.of(dataset.test)
        own_channels = lacking(test.channels, training.channels)

    n_missing = len(lacking(training.channels, test.channels))
    is_other_headset = n_missing and (2 * n_missing >= len(training.channels) or own_channels)
    if command == "evaluate" or is_other_headset:
        return request.with_config(with_settings(config, _shared_settings(training, test, config)))
    for recording in recordings:
        try:
            channels_to_fill(training.channels, recording.names, is_allowed=False, can_fill=bool(options.fills))
        except EegdlError as error:
            raise EegdlError(f"{recording.name}: {error} `evaluate --test` trains on those that both have.") from error
    return request
