"""Turns a model's predictions on a set of splits into scores: overall, for each fold and for each subject."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eegdl.data.splits import Split
from eegdl.data.trials import Trials
from eegdl.metrics.results import Evaluation
from eegdl.metrics.scores import Scores, score
from eegdl.online.answers import predicted_classes

_SUBSET_SCORES = (
    "accuracy", "balanced_accuracy", "kappa", "interval", "chance", "chance_threshold", "roc_auc", "n_independent",
)  # fmt: skip
_UNSEEN_SUBJECT = -1


@dataclass(frozen=True, eq=False)
class Outcome:
    """One model's predictions on the test sides of `splits`.

    probabilities: (predictions, classes), the splits' test trials one after another, in the order of `trials.classes`.
    inherited: the classes that the model can name without a training trial of them. A fine-tuned model keeps those of
    the one that it started from, and the prior needs no trial.
    """

    model: str
    align: str
    trials: Trials
    splits: list[Split]
    probabilities: np.ndarray
    inherited: tuple[str, ...] = ()

    @property
    def index(self) -> np.ndarray:
        """Each prediction's index into `trials`."""
        return np.concatenate([split.test for split in self.splits])

    @property
    def hits(self) -> np.ndarray:
        """Whether each prediction is right."""
        return np.asarray(predicted_classes(self.probabilities) == self.trials.targets[self.index])

    @cached_property
    def _offered_classes(self) -> np.ndarray:
        """(predictions, classes): True for the classes that each prediction's model could choose."""
        targets = self.trials.targets
        is_inherited = np.isin(self.trials.classes, self.inherited)
        offered = []
        for split in self.splits:
            is_trained = np.isin(np.arange(len(self.trials.classes)), targets[split.train])
            offered.append(np.tile(is_trained | is_inherited, (len(split.test), 1)))
        return np.concatenate(offered)

    @cached_property
    def _seen_subjects(self) -> np.ndarray:
        """The number of each prediction's subject if its model was trained on them, or else `_UNSEEN_SUBJECT`."""
        subjects = self.trials.origin.groups("subject")
        seen = []
        for split in self.splits:
            tested = subjects[split.test]
            seen.append(np.where(np.isin(tested, subjects[split.train]), tested, _UNSEEN_SUBJECT))
        return np.concatenate(seen)

    def scores(self, mask: np.ndarray | slice = np.s_[:]) -> Scores:
        """Score the predictions that `mask` selects."""
        index = self.index[mask]
        n_blocks = len(np.unique(self.trials.origin[index].blocks()))
        return score(
            self.trials.targets[index],
            self.probabilities[mask],
            self.trials.classes,
            n_independent=n_blocks,
            offered=self._offered_classes[mask],
            seen_subjects=self._seen_subjects[mask],
        )

    def _subset_scores(self, mask: np.ndarray) -> dict[str, Any]:
        """Return the JSON of one fold or subject."""
        scores = self.scores(mask)
        n_trials = len(np.unique(self.index[mask]))
        return {"n_trials": n_trials} | {key: getattr(scores, key) for key in _SUBSET_SCORES}

    def _per_fold(self) -> list[dict[str, Any]]:
        test_sizes = [len(split.test) for split in self.splits]
        folds = np.repeat(np.arange(len(self.splits)), test_sizes)
        return [{"fold": split.name, **self._subset_scores(folds == k)} for k, split in enumerate(self.splits)]

    def _per_subject(self) -> dict[str, dict[str, Any]]:
        subjects = self.trials.origin[self.index].subject
        return {str(name): self._subset_scores(subjects == name) for name in dict.fromkeys(subjects.tolist())}

    def evaluation(self, protocol: str, tested_on: str) -> Evaluation:
        return Evaluation(
            self.scores(),
            n_trials=len(np.unique(self.index)),
            n_correct=int(self.hits.sum()),
            protocol=protocol,
            tested_on=tested_on,
            model=self.model,
            align=self.align,
            per_fold=self._per_fold(),
            per_subject=self._per_subject(),
        )


def in_class_order(probabilities: np.ndarray, model_classes: tuple[str, ...], classes: tuple[str, ...]) -> np.ndarray:
    """Put the columns of (rows, model_classes) in the order of `classes`. A class that the model never saw gets 0."""
    is_same_class = np.array(model_classes)[:, None] == np.array(classes)
    return probabilities @ is_same_class
