"""Renders the report page: one HTML file with its figures inside, which needs no network."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import jinja2

from eegdl.data.trials import Trials
from eegdl.errors import warn
from eegdl.metrics.verdict import (
    beats_chance,
    commands_to_show,
    describe_interval_over_subjects,
    describe_seeds,
    falling_loss,
    right_by_command,
    too_small_to_rank,
    what_is_kept,
)
from eegdl.report.background import start_in_background
from eegdl.report.changes import spectral_changes
from eegdl.report.contents import Plot, comparison_plots, electrodes_plot, every_plot, power_change_plots, run_plots
from eegdl.report.style import NARROW
from eegdl.tables.layout import Section, sections_of
from eegdl.tables.runs import FinishedRun, read_json, read_metrics

_KEYS_OF_THE_TEST = ("protocol", "tested_on", "data", "n_trials")  # runs are comparable if they agree in these


@dataclass(frozen=True)
class Image:
    """A drawn figure. png: in base64. is_alone: it is narrow, but has no other to share its row with."""

    title: str
    caption: str
    png: str
    is_wide: bool
    is_alone: bool = False


@dataclass(frozen=True)
class FailedImage:
    """A figure that could not be drawn. The message is carried to the process that renders the page, and warns."""

    message: str


Drawing = Image | FailedImage


def verdict(metrics: dict[str, Any]) -> str:
    """Return the sentence that says whether a run's score beats chance."""
    if metrics.get("commands"):
        return str(metrics["commands"]["verdict"])
    if metrics["accuracy"] is None:
        return "No score: there were too few separate, labelled trials to hold any out."
    if not beats_chance(metrics):
        sentence = "Not distinguishable from chance."
    elif metrics.get("vouched", True):
        sentence = "Better than chance."
    else:
        sentence = "Better than chance, but it cannot be vouched for."
    if metrics.get("lopsided"):
        return f"Balanced: {metrics['balanced_accuracy']:.1%}. {sentence}"
    return sentence


def _draw_one(plot: Plot) -> Drawing:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # such as a glyph that the font lacks
            figure = plot.draw(plot.data)
            buffer = io.BytesIO()
            figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    except Exception as error:
        return FailedImage(plot.failure(error))
    png = base64.b64encode(buffer.getvalue()).decode()
    return Image(plot.title, plot.caption, png, is_wide=figure.get_figwidth() > NARROW)


def _draw(plots: Iterable[Plot]) -> list[Drawing]:
    """Draw the plots that have data, and return them in their order.

    A second process takes two in three, as this one has yet to load Matplotlib's fonts.
    """
    with_data = [plot for plot in plots if plot.data]
    pending = {index: start_in_background(_draw_one, plot) for index, plot in enumerate(with_data) if index % 3 != 0}
    drawings = {index: _draw_one(plot) for index, plot in enumerate(with_data) if index not in pending}
    for index, wait_for_drawing in pending.items():
        drawings[index] = wait_for_drawing()
    return [drawings[index] for index in range(len(with_data))]


def changes_and_figures(trials: Trials) -> tuple[dict[str, Any], list[Drawing]]:
    """Return the changes in power, and their figures. They need no model, so they can be made while it trains."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        changes = spectral_changes(trials)
    return changes, _draw(power_change_plots(changes))


def _warn_of_failures(drawings: Iterable[Drawing]) -> list[Image]:
    """Warn of each figure that could not be drawn, and return the others."""
    images = []
    for drawing in drawings:
        if isinstance(drawing, FailedImage):
            warn(drawing.message)
        else:
            images.append(drawing)
    return images


def _laid_out(images: list[Image]) -> list[Image]:
    """Mark the narrow images that have a row to themselves: they stand in pairs, and an odd one is left over."""
    laid_out = []
    for is_wide, group in groupby(images, lambda image: image.is_wide):
        neighbours = list(group)
        if not is_wide and len(neighbours) % 2 == 1:
            neighbours[-1] = replace(neighbours[-1], is_alone=True)
        laid_out += neighbours
    return laid_out


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"


def _two_decimals(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def _render(drawings: list[Drawing], **variables: Any) -> str:
    """Fill in `page.html`, whose first comment lists the variables."""
    figures = _laid_out(_warn_of_failures(drawings))
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["percent"] = _percent
    environment.filters["two_decimals"] = _two_decimals
    return environment.get_template("page.html").render(
        figures=figures,
        verdict=verdict,
        too_small_to_rank=too_small_to_rank,
        what_is_kept=what_is_kept,
        beats_chance=beats_chance,
        over_subjects=describe_interval_over_subjects,
        describe_seeds=describe_seeds,
        commands_to_show=commands_to_show,
        right_by_command=right_by_command,
        **variables,
    )


def run_page(
    metrics: dict[str, Any],
    findings: dict[str, Any],
    signal_drawings: list[Drawing] | None = None,
    sections: Sequence[Section] = (),
) -> str:
    """Return the page of one run.

    signal_drawings: the figures of `changes_and_figures`, if they are ready. sections: the paper's tables.
    """
    pending_electrodes = []
    if findings.get("signal_quality"):
        pending_electrodes.append(start_in_background(_draw_one, electrodes_plot(findings["signal_quality"])))
    drawings = _draw(run_plots(metrics, findings))
    if signal_drawings is None:
        signal_drawings = _draw(power_change_plots(findings.get("changes")))
    electrode_figures = _warn_of_failures(wait_for_drawing() for wait_for_drawing in pending_electrodes)

    models = metrics.get("models") or {}
    return _render(
        drawings + signal_drawings,
        metrics=metrics,
        findings=findings,
        runs=None,
        sections=sections,
        self_paced={name: model.get("commands") for name, model in models.items()},
        falling_loss=falling_loss(findings.get("history") or []),
        electrode_figures=electrode_figures,
    )


def _comparison_page(runs: dict[str, dict[str, Any]], sections: Sequence[Section]) -> str:
    drawings = _draw(comparison_plots(runs))
    tests = set()
    for metrics in runs.values():
        tests.add(tuple(metrics[key] for key in _KEYS_OF_THE_TEST))
    self_paced = {name: metrics["commands"] for name, metrics in runs.items() if metrics.get("commands")}
    return _render(
        drawings, metrics=None, runs=runs, self_paced=self_paced, are_comparable=len(tests) == 1, sections=sections
    )


def _stored_runs(folders: list[Path]) -> dict[str, dict[str, Any]]:
    """Return each run's `metrics.json`, by its folder."""
    return {str(folder): read_metrics(folder) for folder in folders}


def _stored_sections(folders: list[Path]) -> list[Section]:
    """Return the paper's tables. They need each run's config too, which the rest of a page does not."""
    with_config = [folder for folder in dict.fromkeys(folders) if (folder / "config.yaml").exists()]
    return sections_of([FinishedRun.read(folder) for folder in with_config])


def _stored_findings(folder: Path) -> dict[str, Any]:
    if not (folder / "findings.json").exists():
        return {}
    return read_json(folder, "findings.json")


def stored_page(folders: list[Path]) -> str:
    """Return one run's page again from its folder, or a page that compares several."""
    runs = _stored_runs(folders)
    if len(folders) != 1:
        return _comparison_page(runs, _stored_sections(folders))
    (folder,) = folders
    return run_page(runs[str(folder)], _stored_findings(folder), sections=_stored_sections(folders))


def stored_plots(folders: list[Path]) -> list[Plot]:
    """Return the figures of `stored_page`, yet to be drawn."""
    runs = _stored_runs(folders)
    plots = list(comparison_plots(runs))
    if len(folders) == 1:
        plots = list(every_plot(runs[str(folders[0])], _stored_findings(folders[0])))
    return [plot for plot in plots if plot.data]
