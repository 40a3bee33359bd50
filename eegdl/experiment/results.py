"""Writes a run's results. The model is on disk before anything is drawn."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from eegdl.data.trials import Trials
from eegdl.decoder.cleaning import clean_for
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import save_if_it_opens
from eegdl.decoder.portable import UnsavableError
from eegdl.errors import EegdlError, quietly, warn
from eegdl.experiment.experiment import Experiment
from eegdl.experiment.folder import RunFolder, write_config, write_json
from eegdl.experiment.methods.writing import write_methods
from eegdl.files import write_text
from eegdl.metrics.results import Evaluation
from eegdl.report.background import start_in_background
from eegdl.report.changes import trials_to_show
from eegdl.report.model_findings import embeddings, sensitivity_maps
from eegdl.report.patterns import spatial_patterns
from eegdl.report.quality import check_test_trials, check_training_trials, signal_quality
from eegdl.shortage import raise_if_shortage
from eegdl.tables.layout import sections_of
from eegdl.tables.runs import FinishedRun
from eegdl.tasks.cued.task import Cued
from eegdl.training.devices import is_main_process


def model_folders(run: Path, names: Iterable[str]) -> dict[str, Path]:
    """Return the folder for each compared model's own results. A name that is taken, in any case, gets a number."""
    folders: dict[str, Path] = {}
    for name in names:
        folder = run / "models" / re.sub(r"[^\w-]", "-", name)
        is_taken = folder.name.casefold() in (other.name.casefold() for other in folders.values())
        if is_taken:
            folder = folder.with_name(f"{folder.name}-{len(folders) + 1}")
        folders[name] = folder
    return folders


def _trials_for_figures(trials: Trials, experiment: Experiment) -> Trials:
    """Return the trials that the report's maps and curves average, cleaned as for training."""
    trials = trials_to_show(trials)
    with suppress(EegdlError):  # the first subject's trials may be beyond repair
        trials = clean_for(experiment.first.spec.config, trials, experiment.sessions.screenings).trials
    return replace(trials, data=np.nan_to_num(trials.data[:]))


@contextmanager
def _not_losing_the_results(failure: str, work: str) -> Iterator[None]:
    """Turn an error in the block into a warning, unless it is a lack of memory or disk space."""
    try:
        yield
    except Exception as error:
        raise_if_shortage(error, work)
        warn(f"{failure} ({error!r}). The other results are complete.")


class ResultWriter:
    """Writes the files of a run; none without a folder, or in any process of a DDP job but the first.

    What needs only the trials is drawn while the models train, if there is a background process.
    """

    def __init__(self, folder: RunFolder | None, experiment: Experiment) -> None:
        self.folder = folder
        self.experiment = experiment
        self.path: Path | None = None
        if folder and is_main_process(experiment.asked.training):
            self.path = folder.path
        self.tested_model: Model | None = None  # of `train` or `tune`: the one that has not seen the test trials
        self.unsaved: UnsavableError | None = None
        self.trials = experiment.first.task.trials
        self.has_labels = bool((self.trials.labels != "").any())
        # It returns the changes in power, and their figures.
        self.wait_for_changes: Callable[[], Any] = lambda: (None, [])
        if self.path and self.has_labels:
            self.figure_trials = _trials_for_figures(self.trials, experiment)
            if isinstance(experiment.first.task, Cued):
                self.wait_for_changes = start_in_background("eegdl.report.page:changes_and_figures", self.figure_trials)

    def write_model(self, model: Model) -> None:
        """Save the final model. If its file would be wrong, `finish` raises that, once the scores are written."""
        if self.path:
            try:
                save_if_it_opens(model, self.path / "model.eegdl")
            except UnsavableError as error:
                self.unsaved = error

    def write_scored(self, name: str, evaluation: Evaluation, table: str) -> None:
        """Write the first model's table at the top of the run, and in a comparison each model's files in its folder."""
        if self.path is None:
            return
        models = self.experiment.models
        table_name = models[name].task.table_name
        if models[name] is self.experiment.first:
            write_text(self.path / table_name, table)
        if len(models) > 1:
            model_folder = model_folders(self.path, models)[name]
            write_config(model_folder / "config.yaml", self.experiment.config_of(name), models[name].idle_voters)
            write_json(model_folder / "metrics.json", evaluation.to_json())
            write_text(model_folder / table_name, table)

    def _signal_quality(self, model: Model | None) -> dict[str, Any]:
        entry = self.experiment.first
        role = "training" if model else "recorded"
        qualities = [check_training_trials(self.experiment.cleaned(entry), role)]
        if model and model.info.fills and entry.task.test is not None:
            qualities.append(check_test_trials(model.info, entry.task.test))
        return signal_quality(qualities)

    def _what_the_model_uses(self) -> dict[str, Any]:
        """Return the findings on the tested model. What cannot be found is left out, and `unexplained` says why."""
        model = self.tested_model
        if model is None:
            return {}
        task = self.experiment.first.task
        split = self.experiment.scheme.splits[0]
        test = task.test_side(split)
        if test is None:
            return {}
        searches = {
            "sensitivity": lambda: sensitivity_maps(model, test),
            "embeddings": lambda: embeddings(model, task.shared[task.train_index(split)], test),
        }
        findings: dict[str, Any] = {"unexplained": []}
        for name, find in searches.items():
            try:
                with quietly():  # scoring has remarked on these trials
                    findings[name] = find()
            except EegdlError as error:
                findings["unexplained"].append(f"No figure shows the model's {name}. {error}")
            except Exception as error:
                warn(f"The model's {name} could not be found ({error!r}). The rest of the report is complete.")
        return {name: found for name, found in findings.items() if found}

    def _write_report(self, path: Path, evaluation: Evaluation) -> None:
        from eegdl.report.page import run_page

        changes, figures = self.wait_for_changes()
        model = evaluation.fitted
        findings = {}
        if model and self.has_labels:
            findings = model.report.to_json() | {"patterns": spatial_patterns(model, self.figure_trials)}
        findings |= self._what_the_model_uses()
        if self.experiment.first.spec.config.cleaning.is_screening:
            findings["signal_quality"] = self._signal_quality(model)
        sections = sections_of([FinishedRun.of(evaluation, str(path))])
        write_json(path / "findings.json", findings | {"changes": changes})
        write_text(path / "report.html", run_page(evaluation.to_json(), findings, figures, sections))

    def finish(self, evaluation: Evaluation, warnings: Sequence[str]) -> Evaluation:
        """Write `metrics.json` and the report, and return the evaluation with all its notes and warnings.

        warnings: those since the experiment was resolved.
        """
        every_warning = list(dict.fromkeys([*self.experiment.warnings, *warnings]))
        notes = [self.experiment.first.task.describe_people(), *self.trials.notes, *evaluation.notes]
        evaluation = replace(evaluation, notes=notes, warnings=every_warning)
        if self.path:
            if evaluation.facts:
                write_json(self.path / "facts.json", asdict(evaluation.facts))
            write_json(self.path / "metrics.json", evaluation.to_json())
            with _not_losing_the_results("methods.md could not be written", "writing methods.md"):
                write_methods(self.path, self.experiment, evaluation)
            with _not_losing_the_results("The report could not be drawn", "drawing the report"):
                self._write_report(self.path, evaluation)
            if (self.path / "report-figures").exists():
                warn(f"{self.path / 'report-figures'} is from before. `eegdl report --figures` draws it anew.")
        if self.unsaved:
            raise EegdlError(f"{self.unsaved} The scores and checkpoints are in {self.path}.") from self.unsaved
        return evaluation
