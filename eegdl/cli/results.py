"""Prints the scores with which a fitting command ends."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eegdl.cli.printing import to_stdout
from eegdl.metrics.verdict import commands_to_show, describe_events, describe_seeds, right_by_command, what_is_kept

if TYPE_CHECKING:
    from eegdl.metrics.results import Evaluation
    from eegdl.metrics.scores import Scores

_FILES_BY_LABEL = {"Model": "model.eegdl", "Settings": "best.yaml", "Report": "report.html"}
_MOST_FOLDS_LISTED = 6  # of more, only the range is shown


def _describe_chance(scores: "Scores") -> str:
    if not scores.lopsided:
        return f"{scores.chance:.1%}, and guessing reaches up to {scores.chance_threshold:.1%}"
    return (
        f"{scores.chance:.1%}, as the classes are imbalanced; balanced, {scores.balanced_chance:.1%}, and "
        f"guessing reaches up to {scores.balanced_chance_threshold:.1%}"
    )


def _command_lines(events: dict[str, Any]) -> Iterator[str]:
    """Yield a line for each command of a self-paced model that has several."""
    scores_by_label = {f"{name} ({own['n_cues']} cues)": own for name, own in commands_to_show(events).items()}
    width = max(map(len, scores_by_label), default=0)
    for label, own in scores_by_label.items():
        yield f"  {label:{width}}  {describe_events(own)}"


def _headline_lines(result: "Evaluation") -> Iterator[str]:
    """Yield each model's score, or the one model's, and the tests between them."""
    if result.models:
        results_by_label = result.models
    elif result.commands:
        results_by_label = {"Commands": result}
    else:
        results_by_label = {"Accuracy": result}
    width = max(map(len, results_by_label))
    for label, model_result in results_by_label.items():
        yield f"{label:{width}}  {model_result.headline()}"
        yield from _command_lines(model_result.commands or {})
        if model_result.per_seed:
            yield f"{'':{width}}  {describe_seeds(model_result.per_seed)}"
    for test in result.comparisons or []:
        pair = " against ".join(test["models"])
        points = 100 * test["difference"]
        yield f"{pair}: {points:+.1f} points, p = {test['p_holm']:.3f} over {test['n']} {test['unit']}"


def _describe_untuned(untuned: dict[str, Any]) -> str:
    events = untuned.get("commands")
    if not events:
        return f"{untuned['accuracy']:.1%} on the same trials"
    return (
        f"{events['right']:.1%} of the same cues right{right_by_command(events)}, {events['wrong']:.1%} wrong; "
        f"{events['false_per_minute']:.2f} false for each idle minute"
    )


def _tuning_lines(result: "Evaluation") -> Iterator[str]:
    if result.untuned:
        yield f"Untuned   {_describe_untuned(result.untuned)}"
    if result.tuning:
        by_subject = result.tuning.get("own_models")
        if by_subject:
            yield f"With a model for each subject: {by_subject['tuned']:.1%}, and untuned {by_subject['untuned']:.1%}"
        yield f"Kept      {what_is_kept(result.tuning)}"


def _describe_fold(fold: dict[str, Any]) -> str:
    cues = "no cues"
    if fold["n_cues"]:
        cues = f"{fold['right']:.0%} of {fold['n_cues']} cues right, {fold['wrong']:.0%} wrong"
    if not fold["idle_minutes"]:
        return f"{cues}; no idle time"
    return f"{cues}; {fold['false_per_minute']:.1f} false a minute"


def _describe_range_of_folds(folds: list[dict[str, Any]]) -> str:
    shares_right = [fold["right"] for fold in folds if fold["n_cues"]]
    false_rates = [fold["false_per_minute"] for fold in folds if fold["idle_minutes"]]
    ranges = []
    if shares_right:
        ranges.append(f"{min(shares_right):.0%} to {max(shares_right):.0%} of cues right")
    if false_rates:
        ranges.append(f"{min(false_rates):.1f} to {max(false_rates):.1f} false a minute")
    return "; ".join(ranges)


def _fold_lines(result: "Evaluation", n_subjects: int) -> Iterator[str]:
    """Yield the scores of a self-paced model's folds: the first seed's, as all its other scores are."""
    folds = [fold for fold in result.per_fold if fold.get("seed") == result.per_fold[0].get("seed")]
    if len(folds) in (0, 1, n_subjects):  # the score of all, or of each subject, has its own line
        return
    if len(folds) > _MOST_FOLDS_LISTED:
        yield f"By fold   {_describe_range_of_folds(folds)}. The report lists each."
        return
    yield "By fold"
    for fold in folds:
        yield f"  {fold['fold']}: {_describe_fold(fold)}"


def _self_paced_lines(result: "Evaluation", scores: dict[str, Any]) -> Iterator[str]:
    """Yield the lines of a self-paced model, whose event scores are `scores`."""
    chance = scores["chance"]
    delay = scores["median_delay"]
    yield from _headline_lines(result)
    yield from _tuning_lines(result)
    if result.models:
        yield f"\nFor {result.model}:"
    if delay is not None:
        yield f"Delay     {delay:.1f} s after the cue (median); {scores['bits_per_minute']:.1f} bits a minute"
    yield (
        f"Tested on {result.tested_on}: {scores['n_cues']} cues and {scores['idle_minutes']:.1f} idle minutes, with a "
        f"budget of {scores['budget']:g}"
    )
    if scores["n_cues"]:
        yield f"Chance    {chance['right']:.1%} right when shifted in time, and up to {chance['luck']:.1%}"
    yield f"Verdict   {scores['verdict']}"
    if len(scores["per_subject"]) > 1:
        for name, subject in scores["per_subject"].items():
            right = f"{subject['right']:.0%} right{right_by_command(subject)}"
            yield f"Subject {name}: {right} at {subject['false_per_minute']:.1f} a minute. {subject['verdict']}"
    yield from _fold_lines(result, len(scores["per_subject"]))


def _calibration_lines(result: "Evaluation") -> Iterator[str]:
    """Yield each model's accuracy after each number of training trials, if the protocol has measured that."""
    results_by_title = {"By trials a class": result}
    if result.models:
        results_by_title = {f"By trials a class, {name}": scored for name, scored in result.models.items()}
    for title, scored in results_by_title.items():
        if scored.calibration:
            points = ", ".join(f"{point['per_class']}: {point['accuracy']:.1%}" for point in scored.calibration)
            yield f"{title}  {points}"


def _verdict(result: "Evaluation") -> str:
    """Return the end of the line on chance. A comparison has none, as each model's own line says it."""
    if result.models:
        return ""
    if result.beats_chance:
        return ": the score is better"
    return ": the score may be chance"


def _cued_lines(result: "Evaluation") -> Iterator[str]:
    yield from _headline_lines(result)
    yield from _calibration_lines(result)
    yield from _tuning_lines(result)
    if result.scores:
        modes = dict.fromkeys(each.align for each in (result.models or {"": result}).values())
        yield f"Tested on {result.tested_on}: {result.n_trials} trials, alignment {' or '.join(modes)}"
        yield f"Chance    {_describe_chance(result.scores)}{_verdict(result)}"
    if result.selected and result.selected["channels"]:
        yield f"Channels  {', '.join(result.selected['channels'])}"


def show_result(result: "Evaluation", folder: Path, next_command: str) -> None:
    """Print the scores, the files that the run folder has, and what to do next."""
    lines = [""]
    if result.commands:
        lines.extend(_self_paced_lines(result, result.commands))
    else:
        lines.extend(_cued_lines(result))
    for label, name in _FILES_BY_LABEL.items():
        if (folder / name).exists():
            lines.append(f"{label:9} {folder / name}")
    lines.append(f"Next      {next_command}")
    to_stdout("\n".join(lines))
