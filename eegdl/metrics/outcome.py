"""A model's predictions on a set of splits, and the metrics of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eegdl.data.splits import Split
from eegdl.data.trials import Trials
from eegdl.metrics.results import Evaluation
from eegdl.metrics.scores import Scores, score
from eegdl.online.answers import predicted_classes


@dataclass(frozen=True, eq=False)
class Outcome:
    """`probabilities` holds the splits' test trials one after another, with a column for each of `trials.classes`."""

    model: str
    align: str
    trials: Trials
    splits: list[Split]
    probabilities: np.ndarray
    inherited: tuple[str, ...] = ()

    @property
    def index(self) -> np.ndarray:
        return np.concatenate([split.test for split in self.splits])

    @property
    def hits(self) -> np.ndarray:
        return np.asarray(predicted_classes(self.probabilities) == self.trials.targets[self.index])

    @cached_property
    def _choices(self) -> tuple[np.ndarray, np.ndarray]:
        """For each prediction: the classes that its model had, and its subject if the model knew them, or else -1."""
        targets = self.trials.targets
        subjects = self.trials.origin.groups("subject")
        offered = []
        people = []
        for split in self.splits:
            taught = np.isin(np.arange(len(self.trials.classes)), targets[split.train])
            # A fine-tuned model also keeps the classes of the one that it started from, and the prior needs no trial.
            offered.append(np.tile(taught | np.isin(self.trials.classes, self.inherited), (len(split.test), 1)))
            people.append(np.where(np.isin(subjects[split.test], subjects[split.train]), subjects[split.test], -1))
        return np.concatenate(offered), np.concatenate(people)

    def scores(self, mask: np.ndarray | slice = np.s_[:]) -> Scores:
        index = self.index[mask]
        offered, people = self._choices
        blocks = len(np.unique(self.trials.origin[index].blocks()))
        targets = self.trials.targets[index]
        return score(targets, self.probabilities[mask], self.trials.classes, blocks, offered[mask], people[mask])

    def evaluation(self, protocol: str, tested_on: str) -> Evaluation:
        origin = self.trials.origin[self.index]
        hits = self.hits

        def part(mask: np.ndarray) -> dict[str, Any]:
            full = self.scores(mask)
            kept = ("accuracy", "balanced_accuracy", "kappa", "interval", "chance", "chance_threshold")
            return {"n_trials": len(np.unique(self.index[mask])), **{key: getattr(full, key) for key in kept}}

        fold = np.repeat(np.arange(len(self.splits)), [len(split.test) for split in self.splits])
        return Evaluation(
            self.scores(),
            n_trials=len(np.unique(self.index)),
            n_correct=int(hits.sum()),
            protocol=protocol,
            tested_on=tested_on,
            model=self.model,
            align=self.align,
            per_fold=[{"fold": split.name, **part(fold == k)} for k, split in enumerate(self.splits)],
            per_subject={str(name): part(origin.subject == name) for name in dict.fromkeys(origin.subject.tolist())},
        )


def widen(probabilities: np.ndarray, known: tuple[str, ...], classes: tuple[str, ...]) -> np.ndarray:
    """Put a model's columns in the order of `classes`; a class that it never saw gets 0."""
    return probabilities @ (np.array(known)[:, None] == np.array(classes))
