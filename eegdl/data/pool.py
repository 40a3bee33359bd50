"""Holds the pool of other people's trials, and takes out of it what a fit must not learn from."""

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

_NAMESAKES_ADVICE = "If they are other people with the same name, add --set data.keep_namesakes=true."


def shares_samples(trials: Trials, others: Sequence[Trials]) -> np.ndarray:
    """Mark the trials that are among `others`, wholly or in part, whatever their files are called."""
    other_digests: set[bytes] = set()
    for other in others:
        other_digests.update(other.digests())
    is_identical = np.array([digest in other_digests for digest in trials.digests()], bool)
    seen_in_others = reduce(or_, [Seen.of(other) for other in others])
    return is_identical | seen_in_others.knows(trials)


def _file_names(trials: Trials) -> set[str]:
    return set(trials.origin.file.tolist()) - {"", EPOCHS_IN_MEMORY}


def _from_the_same_files(trials: Trials, others: Sequence[Trials]) -> np.ndarray:
    """Mark the trials from a file that one of `others` is from too, however its path is written."""
    other_paths: set[Path] = set()
    for other in others:
        other_paths.update(Path(file).resolve() for file in _file_names(other))
    common_files = [file for file in _file_names(trials) if Path(file).resolve() in other_paths]
    return np.isin(trials.origin.file, common_files)


def _of_the_same_subjects(trials: Trials, others: Trials) -> np.ndarray:
    """Mark the trials whose subject has a name that also occurs in `others`."""
    subjects = [name for name in np.unique(others.origin.subject) if name != ""]
    return np.isin(trials.origin.subject, subjects)


@dataclass(frozen=True, eq=False)
class Pool:
    """Trials to learn from besides the run's own.

    A pool may hold the run's own recordings too: each fit gets only those that it may learn from.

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
        """Return a pool of trials that the caller has already cleared, so that every fit gets them all."""
        return cls(trials, np.zeros(len(trials), bool), np.arange(0), keep_namesakes=True, is_clean=True)

    @classmethod
    def of(cls, trials: Trials, run: Sequence[Trials], keep_namesakes: bool = False) -> "Pool":
        """Return a pool that knows which of its trials are also the run's.

        run: the run's training trials, and its test trials if they are apart.
        """
        in_the_run = _from_the_same_files(trials, run)
        from_other_files = np.flatnonzero(~in_the_run)
        copies = np.arange(0)
        if len(from_other_files):
            copies = from_other_files[shares_samples(trials[from_other_files], run)]
        in_the_run[copies] = True
        return cls(trials, in_the_run, copies, keep_namesakes)

    @cached_property
    def shared(self) -> Trials:
        """The pool's trials, in the form of which each fit takes its part without a copy."""
        return shared(self.trials)

    def _namesakes(self, tested: Trials) -> np.ndarray:
        """Mark the trials that are not the run's, and are taken out only for bearing a tested subject's name."""
        if self.keep_namesakes:
            return np.zeros(len(self.trials), bool)
        return _of_the_same_subjects(self.trials, tested) & ~self.in_the_run

    def warn_of_namesakes(self, tested: Trials) -> None:
        namesakes = self._namesakes(tested)
        if not namesakes.any():
            return
        subjects = listing(np.unique(self.trials.origin.subject[namesakes]))
        file_names = [file for file in self.trials.origin.file[namesakes].tolist() if file]
        files = listing(dict.fromkeys(file_names), 2)
        warn(
            f"{namesakes.sum()} trials of the pool (files: {files}) bear the name of subject {subjects}, who is "
            f"tested, so that subject's model does not learn from them. {_NAMESAKES_ADVICE}"
        )

    def for_fit(self, train: Trials, test: Trials | None) -> Trials:
        """Return the pool without the trials of either side, and without the subjects that are tested.

        With no `test`, the subjects that are trained on count as tested.
        """
        if self.is_clean:
            return self.trials
        sides = [train]
        tested = train
        if test is not None:
            sides.append(test)
            tested = test

        namesakes = self._namesakes(tested)
        taken_out = namesakes | _from_the_same_files(self.trials, sides)
        taken_out |= _of_the_same_subjects(self.trials, tested) & self.in_the_run
        if len(self.copies):
            taken_out[self.copies] |= shares_samples(self.shared[self.copies], sides)
        if taken_out.all():
            message = "The pool holds nothing but the subjects being tested. --pool is for other people's recordings."
            if namesakes.any():
                message += f" {_NAMESAKES_ADVICE}"
            raise EegdlError(message)
        return self.shared[~taken_out]
