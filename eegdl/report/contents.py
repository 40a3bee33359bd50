"""Lists the figures that a page may show, in their order, each with its title, caption and data."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from eegdl.metrics.verdict import shares_by_subject, too_small_to_rank
from eegdl.report import command_plots, model_plots, score_plots, signal_plots, subject_plots

_RUN_NAME_LENGTH = 24  # a run is labelled by the end of its path


class Plot(NamedTuple):
    """A figure that is yet to be drawn, as `draw(data)`. It is left out if `data` is None or empty."""

    title: str
    caption: str
    draw: Callable[[Any], Figure]
    data: Any

    def failure(self, error: Exception) -> str:
        return f"The figure '{self.title}' could not be drawn: {error!r}."


def _result_plots(metrics: dict[str, Any]) -> Iterator[Plot]:
    if metrics.get("confusion"):
        caption = "Test trials, by true and predicted class."
        if metrics.get("per_seed"):
            caption += " Each counts once for each seed."
        yield Plot("Confusion matrix", caption, score_plots.plot_confusion, metrics)
    yield Plot(
        "Timeline",
        "Cues are shaded. Triangles are commands on cue, crosses false ones. At an artefact, the line lies flat.",
        command_plots.plot_timeline,
        metrics.get("commands"),
    )
    yield Plot(
        "Hits against false commands",
        "Over all thresholds. The dot is the one that the training recordings chose for the budget (dashed).",
        command_plots.plot_trade_off,
        metrics.get("commands"),
    )
    models = metrics.get("models") or {metrics["model"]: metrics}
    yield Plot(
        "Calibration",
        "The same later trials, after more and more earlier ones; 0 is the prior, or a pool's model. While it rises, "
        "recording more pays.",
        score_plots.plot_calibration,
        {name: result["calibration"] for name, result in models.items() if result.get("calibration")},
    )


def _fold_name(fold: dict[str, Any]) -> str:
    return f"{fold['fold']}, seed {fold['seed']}" if "seed" in fold else str(fold["fold"])


def _subjects_plot(models: dict[str, dict[str, Any]]) -> Plot:
    """Return the figure of each model's score on each subject. models: each one's `metrics.json`."""
    first = next(iter(models.values()))
    score = "Cues right" if first.get("commands") else "Accuracy"
    draw = partial(subject_plots.plot_subjects, chance=first.get("chance"), score=score)
    caption = "On the right is each model's mean, with its 95% interval over subjects. A dashed line is chance."
    return Plot("Scores by subject", caption, draw, {name: shares_by_subject(each) for name, each in models.items()})


def _accuracy_plots(metrics: dict[str, Any]) -> Iterator[Plot]:
    """Yield the accuracies by model, and by subject or, for one subject, by fold."""
    draw = partial(score_plots.plot_scores, chance=metrics.get("chance"))
    caption = "The dashed line is chance."
    subjects = metrics.get("per_subject", {})
    folds = {_fold_name(fold): fold for fold in metrics.get("per_fold", [])}
    if not metrics.get("commands"):
        yield Plot("Models", f"All were tested on the same splits. {caption}", draw, metrics.get("models"))
    if len(shares_by_subject(metrics)) > 1 and (metrics.get("models") or metrics.get("commands")):
        yield _subjects_plot(metrics.get("models") or {metrics["model"]: metrics})
    elif len(subjects) > 1:
        yield Plot("Scores by subject", caption, draw, subjects)
    if len(subjects) == 1 and len(folds) > 1:
        yield Plot("Scores by fold", caption, draw, folds)


def _model_plots(findings: dict[str, Any]) -> Iterator[Plot]:
    """Yield the figures of what the model uses, after the patterns that they are to be read beside."""
    patterns = findings.get("patterns", {})
    low, high = patterns.get("band", (0, 0))
    yield Plot(
        "Spatial patterns",
        f"Not from the model: a separate CSP finds the source whose power drops most in each class, at "
        f"{low:g}-{high:g} Hz. For a hand, it should lie over the opposite hemisphere, near C3 or C4.",
        signal_plots.plot_patterns,
        patterns,
    )
    if sensitivity := findings.get("sensitivity"):
        grouping = " Neighbouring electrodes were scaled together." if sensitivity.get("is_grouped") else ""
        yield Plot(
            "What the model uses",
            f"The slope of a class's log odds against the log amplitude, in {sensitivity['n_trials']} test trials."
            f"{grouping} Where it is blue, less amplitude speaks for the class. This is sensitivity, not a source: a "
            "model also weighs electrodes that only cancel noise. For sources, see the spatial patterns. "
            "The command eegdl explain takes more trials, and adds frequencies and times.",
            model_plots.plot_sensitivity,
            sensitivity,
        )
    if embeddings := findings.get("embeddings"):
        yield Plot(
            "Embeddings",
            f"What the last layer of the voter '{embeddings['voter']}' gets, on its first two principal components. "
            "Trials that group by subject, and not by class, show a network that tells people apart.",
            model_plots.plot_embeddings,
            embeddings,
        )


def _training_plots(metrics: dict[str, Any], findings: dict[str, Any]) -> Iterator[Plot]:
    yield Plot(
        "Timing",
        "A small classifier on one-second windows of the training trials. The shaded span is the model's window; "
        "before the cue, the curve should lie near chance (dashed).",
        score_plots.plot_timing,
        metrics.get("timing_check"),
    )
    yield Plot(
        "Learning curves",
        "On augmented training batches, and on any validation trials. These are not test scores.",
        score_plots.plot_learning,
        findings.get("history"),
    )
    yield Plot("Learned bands", "Band edges before and after training.", score_plots.plot_bands, findings.get("bands"))
    yield Plot(
        "CSP regularisation",
        "Mutual information with the label; the darkest is used.",
        score_plots.plot_information,
        findings.get("information"),
    )
    yield Plot(
        "Trial quality",
        "Pool trials right of the line enter CSP.",
        score_plots.plot_quality,
        findings.get("quality"),
    )


def _tuning_plots(tuning: dict[str, Any]) -> Iterator[Plot]:
    yield Plot(
        "Tuning history",
        "Trial 0 is the untuned config. No test trial was used.",
        score_plots.plot_tuning,
        tuning,
    )
    if not too_small_to_rank(tuning):
        yield Plot(
            "Hyperparameter importance",
            "The importance of each tuned setting.",
            score_plots.plot_importances,
            tuning["importances"],
        )


def run_plots(metrics: dict[str, Any], findings: dict[str, Any]) -> Iterator[Plot]:
    """Yield the figures of one run's scores, training and tuning, from its `metrics.json` and `findings.json`."""
    yield from _result_plots(metrics)
    yield from _accuracy_plots(metrics)
    yield from _model_plots(findings)
    yield from _training_plots(metrics, findings)
    if metrics.get("tuning"):
        yield from _tuning_plots(metrics["tuning"])


def power_change_plots(changes: dict[str, Any] | None) -> Iterator[Plot]:
    """Yield the figures of `changes` in `findings.json`."""
    if not changes:
        return
    against = changes["against"]
    yield Plot(
        "ERD/ERS",
        f"Against {against}. Cronbach's alpha, class by class, says how consistent the trials' time courses are.",
        signal_plots.plot_erd,
        changes,
    )
    yield Plot(
        "ERSP",
        f"Power by time and frequency, against {against}. Blue is a drop.",
        signal_plots.plot_ersp,
        changes,
    )


def electrodes_plot(signal_quality: dict[str, Any]) -> Plot:
    """Return the figure of the section on signal quality, whose caption is in the page's template."""
    return Plot("Electrodes over time", "", signal_plots.plot_electrodes, signal_quality)


def every_plot(metrics: dict[str, Any], findings: dict[str, Any]) -> Iterator[Plot]:
    """Yield all the figures of one run's page."""
    yield from run_plots(metrics, findings)
    yield from power_change_plots(findings.get("changes"))
    yield electrodes_plot(findings.get("signal_quality", {}))


def comparison_plots(runs: dict[str, dict[str, Any]]) -> Iterator[Plot]:
    """Yield the figures of several runs' accuracies. runs: each one's `metrics.json`, by its folder."""
    scored = {name[-_RUN_NAME_LENGTH:]: metrics for name, metrics in runs.items() if metrics["accuracy"] is not None}
    caption = "Overlapping intervals need a paired test, which the table has for runs on the same data."
    yield Plot("Accuracy", caption, score_plots.plot_scores, scored)
    models: dict[str, dict[str, Any]] = {}
    for run, metrics in scored.items():
        by_name = metrics.get("models") or {metrics["model"]: metrics}
        models |= {f"{name} ({run})": each for name, each in by_name.items()}
    subjects = {frozenset(shares_by_subject(each)) for each in models.values()}
    if len(subjects) == 1 and len(subjects.pop()) > 1:
        yield _subjects_plot(models)
