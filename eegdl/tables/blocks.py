"""Sorts runs into blocks of one data set and protocol, with a row for each model, subject and seed."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np

from eegdl.data.opening.file_search import natural_key
from eegdl.errors import EegdlError, warn
from eegdl.metrics.comparisons import SUBJECTS_FOR_TEST, add_holm_correction
from eegdl.metrics.scores import paired_test
from eegdl.tables.runs import FinishedRun

Row = dict[str, Any]
_CUED_SCORES = ("accuracy", "balanced_accuracy", "kappa", "roc_auc", "chance", "n_trials")
_SELF_PACED_SCORES = ("wrong", "missed", "false_per_minute", "median_delay", "n_cues")


def _scores_by_subject(scores: dict[str, Any]) -> Iterator[tuple[str, Row]]:
    """Yield one seed's scores. For a self-paced model, `accuracy` is the share of cues that are right."""
    if scores.get("commands"):
        for subject, own in scores["commands"]["per_subject"].items():
            right = own["right"] if own["n_cues"] else None
            yield subject, {"accuracy": right} | {key: own.get(key) for key in _SELF_PACED_SCORES}
        return
    for subject, own in scores["per_subject"].items():
        curve = scores.get("calibration") or []
        points = {f"accuracy_{point['per_class']}_shots": point["per_subject"].get(subject) for point in curve}
        yield subject, {key: own.get(key) for key in _CUED_SCORES} | points


def _rows(run: FinishedRun, model: str) -> Iterator[Row]:
    metrics = run.models[model]
    for seed, scores in run.by_seed(model):
        of_the_seed = [fit for fit in run.facts.fits if (fit["model"], fit["seed"]) == (model, seed)]
        for subject, own in _scores_by_subject(scores):
            fits = [fit for fit in of_the_seed if subject in fit["subjects"]]
            yield {
                "subject": subject or "unnamed",
                "seed": seed,
                **own,
                "n_train": round(mean(fit["n_train"] for fit in fits)) if fits else None,
                "parameters": max((fit["parameters"] for fit in fits), default=None),
                "train_seconds": mean(fit["seconds"] for fit in fits) if fits else None,
                "align": metrics["align"],
                "transductive": bool(metrics.get("transductive")),
                "run": run.name,
            }


def _place(row: Row) -> tuple[str, int]:
    return row["subject"], row["seed"]


@dataclass(eq=False)
class ModelRows:
    """One model's rows in a block, from one run or several.

    name: in its runs. label: in the table, where it is unique. settings: see `FinishedRun.settings_of`.
    """

    name: str
    label: str
    settings: str
    runs: list[FinishedRun]
    rows: list[Row]

    def takes(self, other: "ModelRows") -> bool:
        """Return whether `other` is the same model, which scores the same wherever both have a subject and seed."""
        done = {_place(row): row["accuracy"] for row in self.rows}
        agrees = all(done.get(_place(row), row["accuracy"]) == row["accuracy"] for row in other.rows)
        return agrees and (self.label, self.settings) == (other.label, other.settings)

    def add(self, other: "ModelRows") -> None:
        done = set(map(_place, self.rows))
        self.rows += [row for row in other.rows if _place(row) not in done]
        self.runs += other.runs

    def means(self, score: str, over: str = "subject") -> dict[Any, float]:
        """Return each subject's mean over the seeds, or each seed's over the subjects, where the score is known."""
        values: dict[Any, list[float]] = {}
        for row in self.rows:
            if row.get(score) is not None:
                values.setdefault(row[over], []).append(row[score])
        return {key: mean(of_one) for key, of_one in values.items()}


def _have_the_same_data(run: FinishedRun, other: FinishedRun) -> bool:
    """Tell by the subjects' trials where both runs have recorded them, and otherwise by the files' folders."""
    marks, other_marks = run.facts.marks, other.facts.marks
    in_both = marks.keys() & other_marks.keys()
    if in_both:
        return all(marks[subject] == other_marks[subject] for subject in in_both)
    sources = (run.facts.source, run.facts.test_source)
    return bool(run.facts.source) and sources == (other.facts.source, other.facts.test_source)


@dataclass(eq=False)
class Block:
    """Runs on one data set with one protocol, whose models can be compared. data: its name in the table."""

    runs: list[FinishedRun]
    data: str = ""
    models: list[ModelRows] = field(default_factory=list)

    @property
    def protocol(self) -> str:
        return self.runs[0].protocol

    @property
    def subjects(self) -> list[str]:
        return sorted({row["subject"] for model in self.models for row in model.rows}, key=natural_key)

    def takes(self, run: FinishedRun) -> bool:
        is_same_test = (run.protocol, run.classes) == (self.protocol, self.runs[0].classes)
        return is_same_test and all(_have_the_same_data(run, other) for other in self.runs)

    def gather_models(self) -> None:
        """Join each model's runs. Other models of one name get their run's folder after it."""
        for run in self.runs:
            for name in run.models:
                label = f"{name}, tuned" if run.metrics.get("tuning") else name
                new = ModelRows(name, label, run.settings_of(name), [run], list(_rows(run, name)))
                same = next((model for model in self.models if model.takes(new)), None)
                if same is None:
                    self.models.append(new)
                else:
                    same.add(new)
        n_of_label = Counter(model.label for model in self.models)
        for model in self.models:
            if n_of_label[model.label] > 1:
                model.label += f" ({model.runs[0].name})"

    def _test(self, first: ModelRows, second: ModelRows) -> dict[str, Any] | None:
        """Test over subjects. With few of them, models of one run have that run's test, over its trials."""
        ours, theirs = first.means("accuracy"), second.means("accuracy")
        subjects = [subject for subject in ours if subject in theirs]
        if len(subjects) < SUBJECTS_FOR_TEST and len(first.runs) == 1 and first.runs == second.runs:
            for test in first.runs[0].metrics.get("comparisons") or []:
                if test["models"] == [first.name, second.name]:
                    return dict(test)
        if len(subjects) < 2:
            return None
        scores = (np.array([by_subject[subject] for subject in subjects]) for by_subject in (ours, theirs))
        return paired_test(next(scores), next(scores), np.arange(len(subjects)), "subjects")

    def tests(self) -> list[dict[str, Any]]:
        """Return the paired test of each two models that allow one, with Holm's correction for them all."""
        tests = []
        for first, second in combinations(self.models, 2):
            test = self._test(first, second)
            if test is not None:
                tests.append(test | {"models": [first.label, second.label]})
        add_holm_correction(tests)
        return tests


def _data_name(run: FinishedRun, n_folders: int) -> str:
    """Return the last folders of the data's path, and of the test data's if that is another."""
    sources = dict.fromkeys(filter(None, [run.facts.source, run.facts.test_source]))
    return " to ".join("/".join(Path(source).parts[-n_folders:]) for source in sources) or "data"


def _name_data_sets(blocks: Sequence[Block]) -> None:
    """Name each after its folder. Other data in a folder of that name add the folder above, and then a number."""
    for block in blocks:
        run = block.runs[0]
        others = [other.runs[0] for other in blocks if _data_name(other.runs[0], 1) == _data_name(run, 1)]
        is_ambiguous = len({_data_name(other, 2) for other in others}) > 1
        block.data = _data_name(run, 2 if is_ambiguous else 1)
    n_so_far = Counter[tuple[str, str]]()
    for block in blocks:
        n_so_far[block.data, block.protocol] += 1
        if n_so_far[block.data, block.protocol] > 1:
            block.data += f" ({n_so_far[block.data, block.protocol]})"


def blocks_of(runs: Sequence[FinishedRun]) -> list[Block]:
    """Return the blocks, in the order of their first runs. A run without a score is left out, with a warning."""
    blocks: list[Block] = []
    for run in runs:
        if not run.has_score:
            warn(f"{run.name} has no score, and is left out of the table.")
            continue
        block = next((block for block in blocks if block.takes(run)), None)
        if block is None:
            blocks.append(Block([run]))
        else:
            block.runs.append(run)
    if not blocks:
        raise EegdlError("There is no run with a score to make a table of.")
    for block in blocks:
        block.gather_models()
    _name_data_sets(blocks)
    return blocks


def tidy_rows(blocks: Sequence[Block]) -> list[Row]:
    """Return a row for each data set, model, subject and seed."""
    return [
        {"data": block.data, "model": model.label, **row, "protocol": block.protocol}
        for block in blocks
        for model in block.models
        for row in sorted(model.rows, key=lambda row: (natural_key(row["subject"]), row["seed"]))
    ]
