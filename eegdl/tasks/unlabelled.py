"""Gives a fit the trials of `--unlabelled`, and keeps test trials out of them unless the user asks for just those."""

from dataclasses import dataclass, field, replace

import numpy as np

from eegdl.config.schema import UNLABELLED_TEST
from eegdl.data.labels.classes import find_cues
from eegdl.data.opening.dataset import Dataset
from eegdl.data.pool import shares_samples
from eegdl.data.reading import assemble
from eegdl.data.recording import UNKNOWN
from eegdl.data.sliding import slide
from eegdl.data.trials import Trials, concatenate
from eegdl.errors import EegdlError
from eegdl.online.monitor import with_channels_to_fill
from eegdl.tasks.base import Reading

TRANSDUCTIVE = "transductive: it trained on the test trials without their labels, so this score is not valid live"


def _without_labels(trials: Trials) -> Trials:
    return replace(trials, labels=np.full(len(trials), ""), classes=(), baseline=None)


@dataclass(eq=False)
class Unlabelled:
    """The source of a model's unlabelled trials: files, trials given in Python, or each fit's own test trials."""

    dataset: Dataset
    reading: Reading
    _by_form: dict[object, Trials] = field(default_factory=dict)

    @classmethod
    def of(cls, dataset: Dataset, reading: Reading) -> "Unlabelled | None":
        sources = reading.data.unlabelled
        if UNLABELLED_TEST in sources and len(sources) > 1:
            raise EegdlError(
                "--unlabelled takes either files or the word test. For a folder of that name, give ./test."
            )
        if dataset.unlabelled is None and not sources:
            return None
        return cls(dataset, reading)

    @property
    def is_transductive(self) -> bool:
        return self.dataset.unlabelled is None and self.reading.data.unlabelled == [UNLABELLED_TEST]

    def _from_files(self, like: Trials) -> Trials:
        """Cut each file at its cues. Where it has none, or the model is self-paced, cut it into windows end to end."""
        options = self.reading.options().for_other_files().for_decoding(like.channels, self.reading.fills)
        options = replace(options, window=like.window, baseline=0)
        recordings, options = self.dataset.open(self.reading.data.unlabelled, options)
        cues_by_file, _ = find_cues(recordings, options, strict=False)
        parts = []
        for recording, cues in zip(recordings, cues_by_file, strict=True):
            if recording.epoch or (cues and not self.reading.commands):
                unknown_cues = [cue._replace(name=UNKNOWN) for cue in cues or recording.markers]
                part = assemble([recording], [unknown_cues], replace(options, classes=None))
            else:
                part = slide([recording], like.window, options, step=like.window[1] - like.window[0])
            part = with_channels_to_fill(part, like.channels, self.reading.data.fill_missing, self.reading.fills)
            parts.append(_without_labels(part).pick(like.channels).resample(like.sfreq))
        return concatenate(parts)

    def like(self, trials: Trials) -> Trials:
        """Return those that are not test trials. Files are cut with the channels and the window of `trials`."""
        if self.dataset.unlabelled is not None:
            return _without_labels(self.dataset.unlabelled)
        form = trials.channels, trials.window, trials.sfreq
        if form not in self._by_form:
            self._by_form[form] = self._from_files(trials)
        return self._by_form[form]

    def refuse_leak(self, training: Trials, tested: Trials) -> None:
        """Refuse unlabelled trials that share samples with any that are `tested`."""
        if self.is_transductive:
            return
        unlabelled = self.like(training)
        at_their_rate = tested.resample(unlabelled.sfreq)
        n_shared = int(shares_samples(unlabelled, [tested, at_their_rate]).sum())
        if n_shared or shares_samples(tested, [unlabelled]).any():
            raise EegdlError(
                "The unlabelled trials hold test trials, and that leak would inflate the score. Give other recordings. "
                "For domain adaptation, --unlabelled test trains on just the test trials, and says so beside the score."
            )

    def for_fit(self, training: Trials, test: Trials | None) -> Trials:
        """Return a fit's unlabelled trials. A final model has no test trials left, and takes its training trials."""
        if self.is_transductive:
            return _without_labels(training if test is None else test)
        return self.like(training)

    def fingerprint(self, training: Trials) -> str:
        return UNLABELLED_TEST if self.is_transductive else self.like(training).fingerprint()
