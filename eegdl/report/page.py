"""The report page: one file, which needs no network."""

import base64
import io
import json
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from eegdl import limits
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, warn
from eegdl.files import read_text
from eegdl.metrics.verdict import beats_chance, falling_loss, too_small_to_rank, what_is_kept
from eegdl.report import command_plots, score_plots, signal_plots
from eegdl.report.changes import spectral_changes
from eegdl.report.helper import ahead

_Plot = tuple[str, str, Callable[[Any], Figure], Any]  # title, caption, how to draw, and what


def verdict(metrics: dict[str, Any]) -> str:
    if metrics.get("commands"):
        return str(metrics["commands"]["verdict"])
    if metrics["accuracy"] is None:
        return "No score: there were too few separate, labelled trials to hold any out."
    balanced = f"Balanced: {metrics['balanced_accuracy']:.1%}. " if metrics.get("lopsided") else ""
    if not beats_chance(metrics):
        return f"{balanced}Not distinguishable from chance."
    return f"{balanced}Better than chance{'' if metrics.get('vouched', True) else ', but it cannot be vouched for'}."


def _plots(metrics: dict[str, Any], findings: dict[str, Any]) -> Iterator[_Plot]:
    scores = partial(score_plots.plot_scores, chance=metrics.get("chance"))
    tuning = metrics.get("tuning") or {}
    folds = {fold["fold"]: fold for fold in metrics.get("per_fold", [])}
    subjects = metrics.get("per_subject", {})
    band = "{:g}-{:g} Hz".format(*findings.get("patterns", {}).get("band", (0, 0)))
    yield (
        "Confusion matrix",
        "Test trials, by true and predicted class.",
        score_plots.plot_confusion,
        metrics.get("confusion") and metrics,
    )
    yield (
        "Timeline",
        "Cues are shaded. Triangles are commands on cue, crosses false ones. At an artefact, the line lies flat.",
        command_plots.plot_timeline,
        metrics.get("commands"),
    )
    yield (
        "Hits against false commands",
        "Over all thresholds. The dot is the one that the training recordings chose for the budget (dashed).",
        command_plots.plot_trade_off,
        metrics.get("commands"),
    )
    each = metrics.get("models") or {metrics["model"]: metrics}
    yield (
        "Calibration",
        "The same later trials, after more and more earlier ones; 0 is the prior. While it rises, recording more pays.",
        score_plots.plot_calibration,
        {name: result["calibration"] for name, result in each.items() if result.get("calibration")},
    )
    cued_models = not metrics.get("commands") and metrics.get("models")
    yield "Models", "All met the same splits. The dashed line is chance.", scores, cued_models
    yield "Scores by subject", "The dashed line is chance.", scores, len(subjects) > 1 and subjects
    yield "Scores by fold", "The dashed line is chance.", scores, len(subjects) == 1 and len(folds) > 1 and folds
    yield (
        "Spatial patterns",
        f"The source that each class weakens most, at {band}. A hand's belongs over the opposite side, near C3 or C4.",
        signal_plots.plot_patterns,
        findings.get("patterns"),
    )
    yield (
        "Timing",
        "A small classifier on one-second windows of the training trials. The shaded span is the model's window; "
        "before the cue, the curve should lie near chance (dashed).",
        score_plots.plot_timing,
        metrics.get("timing_check"),
    )
    yield (
        "Learning curves",
        "On augmented training batches, and on any validation trials; no score of the model.",
        score_plots.plot_learning,
        findings.get("history"),
    )
    yield "Learned bands", "Band edges before and after training.", score_plots.plot_bands, findings.get("bands")
    yield (
        "CSP regularisation",
        "Mutual information with the label; the darkest is used.",
        score_plots.plot_information,
        findings.get("information"),
    )
    yield "Trial quality", "Pool trials right of the line enter CSP.", score_plots.plot_quality, findings.get("quality")
    yield "Tuning history", "Trial 0 is the untuned config. No test trial was used.", score_plots.plot_tuning, tuning
    yield (
        "What mattered",
        "The importance of each tuned setting.",
        score_plots.plot_importances,
        tuning and not too_small_to_rank(tuning) and tuning["importances"],
    )


def _signal_plots(changes: dict[str, Any] | None) -> Iterator[_Plot]:
    against = changes["against"] if changes else ""
    caption = f"Against {against}. Cronbach's alpha, class by class, says how alike the trials run."
    yield "ERD/ERS", caption, signal_plots.plot_erd, changes
    yield "ERSP", f"Power by time and frequency, against {against}. Blue is a drop.", signal_plots.plot_ersp, changes


def _figure(title: str, caption: str, draw: Callable[[Any], Figure], content: Any) -> dict[str, Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # such as a glyph that the font lacks
            figure = draw(content)
            buffer = io.BytesIO()
            figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    except Exception as error:
        return {"error": f"The figure '{title}' could not be drawn: {error!r}."}
    png = base64.b64encode(buffer.getvalue()).decode()
    return {"title": title, "caption": caption, "png": png, "wide": figure.get_figwidth() > 6}


def _draw(plots: Iterator[_Plot]) -> list[dict[str, Any]]:
    """A helper process takes two figures in three: this one has yet to load Matplotlib's fonts."""
    wanted = [plot for plot in plots if plot[3]]
    elsewhere = {k: ahead(_figure, *plot) for k, plot in enumerate(wanted) if k % 3}
    here = {k: _figure(*plot) for k, plot in enumerate(wanted) if k not in elsewhere}
    return [here[k] if k in here else elsewhere[k]() for k in range(len(wanted))]


def signal_part(trials: Trials) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The changes in power with their figures, which need no model."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        changes = spectral_changes(trials)
    return changes, _draw(_signal_plots(changes))


def _render(figures: list[dict[str, Any]], **content: Any) -> str:
    for figure in (figure for figure in figures if "error" in figure):
        warn(figure["error"])
    content["figures"] = []
    for wide, group in groupby((figure for figure in figures if "error" not in figure), lambda figure: figure["wide"]):
        *others, last = group  # narrow figures stand in pairs, and an odd one has its row to itself
        content["figures"] += [*others, last | {"alone": not wide and len(others) % 2 == 0}]
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True)
    pages.filters["percent"] = lambda value: "-" if value is None else f"{value:.1%}"
    pages.filters["fixed"] = lambda value: "-" if value is None else f"{value:.2f}"
    return pages.get_template("page.html").render(
        verdict=verdict,
        too_small_to_rank=too_small_to_rank,
        what_is_kept=what_is_kept,
        beats_chance=beats_chance,
        **content,
    )


def run_page(metrics: dict[str, Any], findings: dict[str, Any], drawn: list[dict[str, Any]] | None = None) -> str:
    """drawn: the figures of `signal_part`, if they are ready."""
    quality = findings.get("signal_quality")
    drawing = ahead(_figure, "Electrodes over time", "", signal_plots.plot_electrodes, quality) if quality else dict
    figures = _draw(_plots(metrics, findings))
    figures += _draw(_signal_plots(findings.get("changes"))) if drawn is None else drawn
    electrodes: dict[str, Any] = drawing()
    if "error" in electrodes:
        warn(electrodes["error"])
    self_paced = {name: model.get("commands") for name, model in (metrics.get("models") or {}).items()}
    remark = falling_loss(findings.get("history") or [])
    return _render(
        m=metrics,
        findings=findings,
        figures=figures,
        runs=None,
        self_paced=self_paced,
        falling_loss=remark,
        electrodes=electrodes,
    )


def _stored(folder: Path, name: str) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(folder / name, limits.LABEL_BYTES)))
    except (ValueError, TypeError) as error:
        raise EegdlError(f"{folder} is not a finished run: it has no readable {name}.") from error


def stored_page(folders: list[Path]) -> str:
    """One run's page again, or a comparison of several."""
    runs = {str(folder): _stored(folder, "metrics.json") for folder in folders}
    if foreign := [name for name, metrics in runs.items() if not {"accuracy", "protocol", "data"} <= set(metrics)]:
        raise EegdlError(f"{foreign[0]} is not an eegdl run: its metrics.json has other content.")
    if len(folders) == 1:
        findings = _stored(folders[0], "findings.json") if (folders[0] / "findings.json").exists() else {}
        return run_page(runs[str(folders[0])], findings)
    scored = {name[-24:]: metrics for name, metrics in runs.items() if metrics["accuracy"] is not None}
    figures = _draw(
        iter(
            [
                (
                    "Accuracy",
                    "Overlapping intervals need a paired test: give several --model to evaluate.",
                    score_plots.plot_scores,
                    scored,
                )
            ]
        )
    )
    alike = len({(m["protocol"], m["tested_on"], m["data"], m["n_trials"]) for m in runs.values()}) == 1
    self_paced = {name: metrics["commands"] for name, metrics in runs.items() if metrics.get("commands")}
    return _render(m=None, self_paced=self_paced, runs=runs, alike=alike, figures=figures)
