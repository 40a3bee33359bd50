"""Cuts the trials of one model: its training trials, test trials and pool."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from eegdl.data.checks.agreeing import DEFAULT_WINDOW, common_channels
from eegdl.data.checks.seen import Seen
from eegdl.data.electrodes.channels import lacking
from eegdl.data.labels.classes import find_cues
from eegdl.data.opening.dataset import Dataset
from eegdl.data.options import ReadOptions
from eegdl.data.pool import Pool, shares_samples
from eegdl.data.reading import assemble, cut_at_cues, require_classes
from eegdl.data.recording import UNKNOWN, Marker, Recording
from eegdl.data.simulate import simulate
from eegdl.data.sliding import slide
from eegdl.data.splits import refuse_shared
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing, warn
from eegdl.online.monitor import with_channels_to_fill
from eegdl.tasks.base import Reading

_REST_SECONDS = 2.0  # before each cue, for the report and the pool's quality
_UNLABELLED_STEP = 2.0  # seconds between the windows of a recording without cues


def _only_labelled(trials: Trials, role: str) -> Trials:
    """Leave out the trials without a label. role: `training`, `test` or `pool`, for the messages."""
    has_label = trials.labels != ""
    if not has_label.any():
        advice = "Give their file after --labels, or use predict for them."
        if role == "training":
            advice += " The model `prior` needs none."
        raise EegdlError(f"The {role} trials have no labels. {advice}")
    if not has_label.all():
        warn(f"{np.sum(~has_label)} {role} trials have no label, and are left out.")
    return trials[has_label]


def _only_asked_classes(trials: Trials, asked: Sequence[str], reorder: bool) -> Trials:
    """Keep the `asked` classes of trials that come already cut, in any letter case, as reading does for files.

    reorder: put the classes in the order of `asked`, and not in that of the trials.
    """
    spelling = {name.casefold(): name for name in trials.classes}
    kept = [spelling[name.casefold()] for name in asked if name.casefold() in spelling]
    if len(kept) < 2:
        warn(
            f"data.classes has no effect: it names {listing(asked)}, and training needs two of the trials' classes, "
            f"{listing(trials.classes)}."
        )
        return trials
    missing = [name for name in asked if name.casefold() not in spelling]
    if missing:
        warn(f"No trial of class {listing(missing)} was found, only of {listing(trials.classes)}.")
    classes = kept
    if not reorder:
        classes = [name for name in trials.classes if name in kept]
    is_kept_or_unlabelled = np.isin(trials.labels, [*kept, ""])
    return replace(trials[is_kept_or_unlabelled], classes=tuple(dict.fromkeys(classes)))


def _view_where_possible(trials: Trials, channels: Sequence[str] | None, window: tuple[float, float] | None) -> Trials:
    """Take these channels and this window, or warn of either that the trials cannot give.

    `Decoder.fit` also takes trials that were cut otherwise than its config says, as a loaded model's clone gets.
    """
    try:
        trials = trials.view(channels, None)
    except EegdlError as error:
        warn(f"data.channels has no effect, and all the trials' channels are used. {error}")
    try:
        return trials.view(None, window)
    except EegdlError as error:
        warn(f"data.window has no effect, and the trials are used whole. {error}")
    return trials


def _without_known(test: Trials, seen: Seen) -> Trials:
    """Leave out the test trials that the model to start from was trained on."""
    is_known = seen.knows(test)
    finding = f"The --init model was trained on {is_known.sum()} of the {len(test)} test trials"
    if is_known.all():
        raise EegdlError(f"{finding}, so the score would be inflated. Test on a recording that it has not seen.")
    if is_known.any():
        warn(f"{finding}. They would inflate the score, and are left out.")
    return test[~is_known]


def _unknown_cues(recording: Recording) -> list[Marker]:
    """Return every marker as a cue without a class."""
    return [marker._replace(name=UNKNOWN) for marker in recording.markers]


@dataclass
class TrialReader:
    """Reads the training trials first, and then the test trials and the pool as those were read.

    It notes `recordings`, `remarks` and `has_labelled_stretches` on the way, for the `Cued` task.
    """

    dataset: Dataset
    reading: Reading
    recordings: Sequence[Recording] = ()
    remarks: list[str] = field(default_factory=list)
    has_labelled_stretches: bool = False

    def _options(self) -> ReadOptions:
        options = self.reading.options()
        if self.reading.init and not options.window:
            return replace(options, window=self.reading.init.signal.window)
        return options

    def _remark_on_unused_channels(self, recordings: Sequence[Recording], used: Sequence[str], source: str) -> None:
        """Note the recordings' channels that are not `used`.

        source: the model or data that lacks them, as the subject of the sentence.
        """
        unused = lacking(common_channels(recordings), used)
        if unused:
            self.remarks.append(f"{source} does not have {listing(unused)}. Only the electrodes in common are used.")

    def _from_python(self, trials: Trials) -> Trials:
        """Apply the config's channels, window and classes to trials that come already cut."""
        data = self.reading.data
        if self.reading.is_scored:
            trials = trials.view(data.channels, data.window)
        else:
            trials = _view_where_possible(trials, data.channels, data.window)
        uses_labels = self.reading.needs_labels or self.reading.is_scored
        if data.classes and uses_labels and (trials.labels != "").any():
            return _only_asked_classes(trials, data.classes, reorder=self.reading.is_scored)
        return trials

    def _simulated(self) -> Trials:
        data = self.reading.data
        if data.test or data.pool:
            raise EegdlError("--test and --pool need DATA to train on. Give the training files first.")
        trials = simulate().view(data.channels, data.window)
        trials = trials[np.isin(trials.labels, data.classes or trials.classes)]
        return replace(trials, notes=("No DATA was given, so this is a simulated recording.",))

    def _from_files(self) -> Trials:
        options = replace(self._options(), baseline=_REST_SECONDS)
        recordings, options = self.dataset.open(self.reading.data.files, options, self.reading.wanted_channels)
        cues_by_file, _ = find_cues(recordings, options)
        self.has_labelled_stretches = any(cue.span for cues in cues_by_file for cue in cues)
        if self.reading.needs_labels or any(cues_by_file):
            trials = cut_at_cues(recordings, options)
        elif any(recording.epoch for recording in recordings):
            trials = assemble(recordings, [_unknown_cues(recording) for recording in recordings], options)
        else:
            trials = slide(recordings, options.window or DEFAULT_WINDOW, options, _UNLABELLED_STEP)
        self.recordings = recordings
        if self.reading.init and not self.reading.data.channels:
            self._remark_on_unused_channels(recordings, trials.channels, "The --init model")
        return trials

    def training(self) -> Trials:
        """Return the trials given in Python, or else those of the files, or else simulated ones."""
        data = self.reading.data
        if self.dataset.trials is not None:
            trials = self._from_python(self.dataset.trials)
        elif data.files:
            trials = self._from_files()
        else:
            trials = self._simulated()
        if self.reading.needs_labels or (self.reading.is_scored and len(trials.classes) > 1):
            trials = _only_labelled(trials, "training")
            if self.dataset.trials is None:
                require_classes(trials, data.events, data.classes)
        elif self.reading.is_scored:  # but there is nothing to score
            trials = replace(trials, labels=np.full(len(trials), ""), classes=tuple(data.classes or ()))
        self.remarks += [*trials.notes, f"Data: {trials.describe()}"]
        return trials.unmarked()

    def _only_training_classes(self, other: Trials, classes: tuple[str, ...], sfreq: float, role: str) -> Trials:
        """Keep the trials of the training data's `classes`, in their spelling."""
        other = _only_labelled(other, role)
        spelling = {name.casefold(): name for name in classes}
        labels = np.array([spelling.get(label.casefold(), "") for label in other.labels.tolist()])
        foreign = sorted(set(other.labels[labels == ""].tolist()))
        if foreign:
            finding = (
                f"The {role} data has class {listing(foreign)}, which the training data ({listing(classes)}) lacks"
            )
            if np.all(labels == ""):
                raise EegdlError(f"{finding}. Check --events.")
            if not self.reading.data.classes:
                warn(f"{finding}; those trials are left out.")
        if other.sfreq != sfreq:
            warn(f"The {role} data is resampled from {other.sfreq:g} to {sfreq:g} Hz.")
        return replace(other, labels=labels, classes=classes)[labels != ""]

    def test(self, trials: Trials) -> Trials | None:
        """Return the test trials that go with the training `trials`, if there are any."""
        test = self.dataset.test
        if test is None and self.reading.data.test:
            options = replace(self._options().for_other_files(), window=trials.window)
            options = options.for_decoding(trials.channels, self.reading.fills)
            recordings, options = self.dataset.open(self.reading.data.test, options)
            test = cut_at_cues(recordings, options)
        if test is None:
            return None
        test = with_channels_to_fill(test, trials.channels, self.reading.data.fill_missing, self.reading.fills)
        test = self._only_training_classes(test, trials.classes, trials.sfreq, "test")
        refuse_shared(trials, test)
        if self.reading.known is not None:
            test = _without_known(test, self.reading.known)
        self.remarks.append(f"Test: {test.describe()}")
        return test

    def _pool_from_files(self, trials: Trials) -> Trials:
        """Cut the pool with the window of the training `trials`. It may be from another headset."""
        rest_seconds = _REST_SECONDS if self.reading.rates_pool else 0
        options = replace(self._options().for_other_files(), window=trials.window, channels=None, baseline=rest_seconds)
        recordings, options = self.dataset.open(self.reading.data.pool, options, trials.channels)
        pool = cut_at_cues(recordings, options, cache=True)
        self._remark_on_unused_channels(recordings, pool.channels, "Unlike the pool, the training data")
        return pool

    def pool(self, trials: Trials, test: Trials | None) -> Pool | None:
        """Return the pool that goes with the training `trials` and the `test` trials, if there is one."""
        pool = self.dataset.pool
        if pool is None and self.reading.data.pool:
            pool = self._pool_from_files(trials)
        if pool is None:
            return None
        classes = tuple(dict.fromkeys(trials.classes + self.reading.inherited_classes))
        pool = self._only_training_classes(pool, classes, trials.sfreq, "pool")
        self.remarks.append(f"Pool: {pool.describe()}")
        if not self.reading.is_scored:
            return _pool_without(trials, pool)
        run_trials = [trials]
        if test is not None:
            run_trials.append(test)
        return Pool.of(pool, run_trials, self.reading.data.keep_namesakes)


def _pool_without(trials: Trials, pool: Trials) -> Pool | None:
    """Take only the training `trials` themselves out of the pool, which is enough where nothing is tested."""
    is_training_trial = shares_samples(pool, [trials])
    if is_training_trial.all():
        warn("The pool has no effect: it holds nothing but the training trials.")
        return None
    return Pool.for_any_fit(pool[~is_training_trial])
