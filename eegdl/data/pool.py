"""Other people's trials, and what must be taken out of them for a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from pathlib import Path

import numpy as np

from eegdl.data.checks.seen import Seen
from eegdl.data.reading import EPOCHS_IN_MEMORY
from eegdl.data.trials import Trials, shared
from eegdl.errors import EegdlError, listing, warn

_NAMESAKES = "If they are other people with the same name, add --set data.keep_namesakes=true."


def shares_samples(trials: Trials, others: Sequence[Trials]) -> np.ndarray:
    """Mark the trials that are among `others`, wholly or in part, whatever their files are called."""
    digests = {digest for part in others for digest in part.digests()}
    identical = np.array([digest in digests for digest in trials.digests()], bool)
    return identical | reduce(or_, map(Seen.of, others)).knows(trials)


def _from_the_same_files(trials: Trials, others: Sequence[Trials]) -> np.ndarray:
    def files_of(part: Trials) -> set[str]:
        return set(part.origin.file.tolist()) - {"", EPOCHS_IN_MEMORY}

    paths = {Path(file).resolve() for part in others for file in files_of(part)}
    return np.isin(trials.origin.file, [file for file in files_of(trials) if Path(file).resolve() in paths])


def _of_the_same_subjects(trials: Trials, others: Trials) -> np.ndarray:
    return np.isin(trials.origin.subject, [name for name in np.unique(others.origin.subject) if name != ""])


@dataclass(frozen=True, eq=False)
class Pool:
    """A pool may hold the run's own recordings too: each fit gets only those that it may learn from.

    in_the_run: marks the trials of the run's files, and their copies.
    copies: the indices of those copies, which only their samples tell.
    keep_namesakes: a subject's name alone is no reason to take a trial out.
    is_clean: nothing is to be taken out.
    """

    trials: Trials
    in_the_run: np.ndarray
    copies: np.ndarray
    keep_namesakes: bool
    is_clean: bool = False

    @classmethod
    def for_any_fit(cls, trials: Trials) -> "Pool":
        """Of trials that the caller has already cleared."""
        return cls(trials, np.zeros(len(trials), bool), np.arange(0), keep_namesakes=True, is_clean=True)

    @classmethod
    def of(cls, trials: Trials, run: Sequence[Trials], keep_namesakes: bool = False) -> "Pool":
        """run: the run's training trials, and its test trials if they are apart."""
        in_the_run = _from_the_same_files(trials, run)
        others = np.flatnonzero(~in_the_run)
        copies = others[shares_samples(trials[others], run)] if len(others) else others
        in_the_run[copies] = True
        return cls(trials, in_the_run, copies, keep_namesakes)

    @cached_property
    def shared(self) -> Trials:
        return shared(self.trials)

    def _namesakes(self, tested: Trials) -> np.ndarray:
        return _of_the_same_subjects(self.trials, tested) & ~self.in_the_run & (not self.keep_namesakes)

    def warn_of_namesakes(self, tested: Trials) -> None:
        namesakes = self._namesakes(tested)
        if namesakes.any():
            subjects = listing(np.unique(self.trials.origin.subject[namesakes]))
            files = listing(dict.fromkeys(filter(None, self.trials.origin.file[namesakes].tolist())), 2)
            warn(
                f"{namesakes.sum()} trials of the pool (files: {files}) bear the name of subject {subjects}, who is "
                f"tested, so that subject's model does not learn from them. {_NAMESAKES}"
            )

    def for_fit(self, train: Trials, test: Trials | None) -> Trials:
        """Without the trials of either side, and without the subjects tested: with no `test`, those trained on."""
        if self.is_clean:
            return self.trials
        sides = [train] if test is None else [train, test]
        namesakes = self._namesakes(sides[-1])
        taken_out = namesakes | _from_the_same_files(self.trials, sides)
        taken_out |= _of_the_same_subjects(self.trials, sides[-1]) & self.in_the_run
        if len(self.copies):
            taken_out[self.copies] |= shares_samples(self.shared[self.copies], sides)
        if taken_out.all():
            message = "The pool holds nothing but the subjects being tested. --pool is for other people's recordings."
            raise EegdlError(f"{message} {_NAMESAKES}" if namesakes.any() else message)
        return self.shared[~taken_out]
