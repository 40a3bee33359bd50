"""Reading what a config names: training trials, test trials, the pool, and a model to start from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from eegdl.config.schema import Config
from eegdl.data.checks.agreeing import DEFAULT_WINDOW, common_channels
from eegdl.data.checks.seen import UNVOUCHED
from eegdl.data.labels.classes import find_cues
from eegdl.data.options import ReadOptions
from eegdl.data.positions import lacking
from eegdl.data.reading import assemble, cut_at_cues, require_classes
from eegdl.data.recording import UNKNOWN, Recording
from eegdl.data.signal import Signal
from eegdl.data.simulate import simulate
from eegdl.data.sliding import slide
from eegdl.data.sources import open_recordings
from eegdl.data.splits import Split, clean_pool, holdout, refuse_shared
from eegdl.data.trials import Trials, concatenate
from eegdl.decoder.fitting import view
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import load_model
from eegdl.errors import EegdlError, listing, warn

Tell = Callable[[str], None]
_REST_SECONDS, _UNLABELLED_STEP = 2.0, 2.0


def silent(text: str) -> None:
    pass


@dataclass(frozen=True)
class Given:
    """What stands in for the files that a config names. trust: import the code that its `--init` model names."""

    files: Trials | None = None
    test: Trials | None = None
    pool: Trials | None = None
    trust: bool = False


@dataclass(frozen=True)
class RunData:
    trials: Trials
    test: Trials | None = None
    pool: Trials | None = None
    init: Model | None = None
    recordings: Sequence[Recording] = ()  # those of `trials`

    def fingerprint(self) -> list[str | None]:
        return [None if part is None else part.fingerprint() for part in (self.trials, self.test, self.pool)]


@dataclass(frozen=True)
class HoldOut:
    """A test of one model: `everything` holds both sides of `split`."""

    everything: Trials
    split: Split
    protocol: str

    @property
    def train(self) -> Trials:
        return self.everything[self.split.train]

    @property
    def test(self) -> Trials:
        return self.everything[self.split.test]


def _labelled(trials: Trials, what: str) -> Trials:
    if not (known := trials.labels != "").any():
        raise EegdlError(f"The {what} trials have no labels. Give their file after --labels, or use predict for them.")
    if not known.all():
        warn(f"{np.sum(~known)} {what} trials have no label, and are left out.")
    return trials[known]


def _tell_of_further(recordings: Sequence[Recording], used: Sequence[str], whose: str, tell: Tell) -> None:
    if recordings and (further := lacking(common_channels(recordings), used)):
        tell(f"{whose} does not have {listing(further)}. Only the electrodes in common are used.")


def _open(
    data: Sequence[str], options: ReadOptions, wanted: Sequence[str] | None
) -> tuple[list[Recording], ReadOptions]:
    """To be read with the `wanted` channels, or with their own if they are from another headset."""
    recordings = open_recordings(data, own := replace(options, channels=wanted))
    if wanted and options.channels is None and any(lacking(wanted, recording.names) for recording in recordings):
        return open_recordings(data, options), options
    return recordings, own


def _like(trials: Trials, data: Trials | list[str], options: ReadOptions, what: str, tell: Tell = silent) -> Trials:
    """Read more files as `trials` were read, and keep the same classes. A pool may have other channels."""
    if not isinstance(data, Trials):
        options = replace(options, window=trials.window, channels=None if what == "pool" else trials.channels)
        recordings, options = _open(data, options, trials.channels)
        data = cut_at_cues(recordings, options, cache=what == "pool")
        _tell_of_further(recordings, data.channels, "Unlike the pool, the training data", tell)
    other = _labelled(data, what)
    spelling = {name.casefold(): name for name in trials.classes}
    labels = np.array([spelling.get(label.casefold(), "") for label in other.labels.tolist()])
    if foreign := sorted(set(other.labels[labels == ""].tolist())):
        message = (
            f"The {what} data has class {listing(foreign)}, which the training data ({listing(trials.classes)}) lacks"
        )
        if np.all(labels == ""):
            raise EegdlError(f"{message}. Check --events.")
        warn(f"{message}; those trials are left out.")
    if other.sfreq != trials.sfreq:
        warn(f"The {what} data is resampled from {other.sfreq:g} to {trials.sfreq:g} Hz.")
    return replace(other, labels=labels, classes=trials.classes)[labels != ""]


def _simulated(config: Config) -> Trials:
    data, trials = config.data, simulate()
    if data.test or data.pool:
        raise EegdlError("--test and --pool need DATA to train on. Give the training files first.")
    trials = trials.pick(data.channels or trials.channels).crop(*data.window or trials.window)
    trials = trials[np.isin(trials.labels, data.classes or trials.classes)]
    return replace(trials, notes=("No DATA was given, so this is a simulated recording.",))


def _unknown_test(test: Trials, init: Model) -> Trials:
    known = init.info.seen.knows(test)
    found = f"The --init model was trained on {known.sum()} of the {len(test)} test trials"
    if known.all():
        raise EegdlError(f"{found}, so the score would be inflated. Test on a recording that it has not seen.")
    if known.any():
        warn(f"{found}. They would inflate the score, and are left out.")
    return test[~known]


def _training_trials(recordings: Sequence[Recording], options: ReadOptions, needs_labels: bool) -> Trials:
    if needs_labels or any(find_cues(recordings, options)[0]):
        return cut_at_cues(recordings, options)
    if any(recording.epoch for recording in recordings):
        return assemble(recordings, [[m._replace(name=UNKNOWN) for m in own.markers] for own in recordings], options)
    return slide(recordings, options.window or DEFAULT_WINDOW, options, _UNLABELLED_STEP)


def load_data(config: Config, tell: Tell, given: Given | None = None) -> RunData:
    data, given = config.data, given or Given()
    options, wanted = ReadOptions(**data.reading(), baseline=_REST_SECONDS), data.channels
    init = load_model(Path(data.init), given.trust) if data.init else None
    if init is not None:
        signal, wanted = init.info.signal, wanted or list(init.info.signal.channels)
        options = replace(options, events=options.events or init.info.events, window=options.window or signal.window)
    recordings: Sequence[Recording] = ()
    if given.files is not None:
        trials = view(given.files, config)
    elif data.files:
        recordings, options = _open(data.files, options, wanted)
        trials = _training_trials(recordings, options, config.needs_labels)
    else:
        trials = _simulated(config)
    if config.needs_labels or len(trials.classes) > 1:
        trials = _labelled(trials, "training")
        require_classes(trials, data.events, data.classes)
    else:  # there is nothing to score
        trials = replace(trials, labels=np.full(len(trials), ""), classes=tuple(data.classes or ()))
    if init and not data.channels:
        _tell_of_further(recordings, trials.channels, "The --init model", tell)
    for note in trials.notes:
        tell(note)
    tell(f"Data: {trials.describe()}")
    options, test, pool = options.for_other_files(), None, None
    if given.test or data.test:
        test = _like(trials, given.test or data.test, replace(options, baseline=0), "test")
        refuse_shared(trials, test)
        test = test if init is None else _unknown_test(test, init)
        tell(f"Test: {test.describe()}")
    if given.pool or data.pool:
        rest = _REST_SECONDS if config.csp.quality is not None else 0
        pool = _like(trials, given.pool or data.pool, replace(options, baseline=rest), "pool", tell)
        tell(f"Pool: {pool.describe()}")
    return RunData(trials, test, pool, init, recordings)


def _hold_out(data: RunData, seed: int) -> HoldOut | None:
    """Trials that the model to start from has seen are never tested; they stay on the training side."""
    trials = data.trials
    known = data.init.info.seen.knows(trials) if data.init else np.zeros(len(trials), bool)
    fresh, found = (
        np.flatnonzero(~known),
        f"The --init model was trained on {known.sum()} of these {len(trials)} trials",
    )
    if known.any() and len(set(trials.labels[fresh].tolist())) < 2:
        warn(f"There is no honest score. {found}; for a score, give --test a recording that it has not seen.")
        return None
    if known.any():
        warn(f"{found}. They would inflate the score, so only the others are tested on.")
    if (held := holdout(trials[fresh], seed)) is None:
        return None
    split, protocol = held
    train = np.union1d(fresh[split.train], np.flatnonzero(known))
    return HoldOut(trials, Split(split.name, train, fresh[split.test]), protocol)


def choose_test(data: RunData, seed: int) -> HoldOut | None:
    """The test files if there are any; otherwise a part of the data, if it has enough."""
    if data.init and not data.init.info.seen.complete:
        warn(f"The --init model {UNVOUCHED}.")
    if data.test is None:
        return _hold_out(data, seed) if (data.trials.labels != "").any() else None
    return join_test(data)


def join_test(data: RunData) -> HoldOut:
    assert data.test is not None
    everything = concatenate([data.trials, Signal.of(data.trials).conform(data.test)])
    index = np.arange(len(everything))
    name = listing(dict.fromkeys(Path(file).name for file in data.test.origin.file.tolist()), 3)
    return HoldOut(everything, Split(name, index[: len(data.trials)], index[len(data.trials) :]), "test")


def pool_for(data: RunData, test: Trials | None) -> Trials | None:
    """The pool without the training trials, and without the test trials' subjects."""
    return clean_pool(data.pool, data.trials) if test is None else clean_pool(data.pool, data.trials, test)
