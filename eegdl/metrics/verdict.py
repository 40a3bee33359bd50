"""Draws conclusions from results in their stored form, for the terminal and the report."""

from collections.abc import Mapping, Sequence
from statistics import mean, stdev
from typing import Any

from eegdl.metrics.scores import interval_of_the_mean

_FEWEST_TRIALS_TO_RANK = 20
_TRIALS_FOR_EACH_SETTING = 3
_CLEAR_FALL = 0.03  # as a share of the loss


def beats_chance(metrics: Mapping[str, Any]) -> bool:
    """Return whether the score is above the threshold of guessing.

    With imbalanced classes, balanced accuracy decides: naming the largest class earns nothing there. Runs of earlier
    releases lack the keys on imbalanced classes.
    """
    if metrics["accuracy"] is None:
        return False
    if metrics.get("lopsided"):
        return bool(metrics["balanced_accuracy"] > metrics["balanced_chance_threshold"] + 1e-9)
    return bool(metrics["accuracy"] > metrics["chance_threshold"])


def shares_by_subject(metrics: Mapping[str, Any]) -> dict[str, float]:
    """Return each tested subject's accuracy, or for a self-paced model the share of their cues that are right."""
    if metrics.get("commands"):
        return {name: own["right"] for name, own in metrics["commands"]["per_subject"].items() if own["n_cues"]}
    return {name: own["accuracy"] for name, own in (metrics.get("per_subject") or {}).items()}


def interval_over_subjects(metrics: Mapping[str, Any]) -> list[float] | None:
    return interval_of_the_mean(list(shares_by_subject(metrics).values()))


def describe_interval_over_subjects(metrics: Mapping[str, Any]) -> str:
    """Return text such as `45.6% to 83.2% over 6 people`; or for one person, nothing."""
    interval = interval_over_subjects(metrics)
    if interval is None:
        return ""
    return f"{interval[0]:.1%} to {interval[1]:.1%} over {len(shares_by_subject(metrics))} people"


def describe_seeds(per_seed: Sequence[Mapping[str, Any]]) -> str:
    """Say how the score varies from seed to seed."""
    shares = [own["commands"]["right"] if own.get("commands") else own["accuracy"] for own in per_seed]
    spread = f"{mean(shares):.1%} ± {100 * stdev(shares):.1f}"
    return f"over {len(shares)} seeds {spread} (SD), from {min(shares):.1%} to {max(shares):.1%}"


def describe_events(events: Mapping[str, Any]) -> str:
    """Say how a self-paced model, or one of its commands, has answered the cues and the idle time."""
    false_rate = f"{events['false_per_minute']:.2f} false for each idle minute"
    if not events["n_cues"]:
        return false_rate
    cues = f"{events['right']:.1%} of cues right, {events['wrong']:.1%} wrong, {events['missed']:.1%} missed"
    return f"{cues}; {false_rate}"


def commands_to_show(events: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each command's own scores, if there are several. Runs of earlier releases have none."""
    per_command = events.get("per_command") or {}
    if len(per_command) < 2:
        return {}
    return dict(per_command)


def right_by_command(events: Mapping[str, Any]) -> str:
    """Return the share of each command's cues that are right, as in ` (left 80%, feet 0%)`; or else nothing."""
    shares = [f"{name} {own['right']:.0%}" for name, own in commands_to_show(events).items() if own["n_cues"]]
    if not shares:
        return ""
    return f" ({', '.join(shares)})"


def what_is_kept(tuning: Mapping[str, Any]) -> str:
    """Say which configs a study has kept, and what they gain on the inner folds."""
    weights = {}
    for member in tuning["kept"]:
        if member["trial"] is None:
            weights["the untuned config"] = member["weight"]
        else:
            weights[f"trial {member['trial']}"] = member["weight"]
    if list(weights) == ["the untuned config"]:
        return "the untuned model: the inner folds show no gain beyond sampling error"
    if len(weights) == 1:
        (kept,) = weights
    else:
        kept = "an ensemble of " + ", ".join(f"{name} ({weight:.0%})" for name, weight in weights.items())
    return f"{kept}; the inner value gains {tuning['gain']:.3f} ± {tuning['gain_se']:.3f}"


def trials_to_rank(n_settings: int) -> int:
    """Return the number of complete trials that a study needs before its settings are ranked by importance."""
    return max(_FEWEST_TRIALS_TO_RANK, _TRIALS_FOR_EACH_SETTING * n_settings)


def too_small_to_rank(tuning: Mapping[str, Any]) -> str | None:
    """Return a remark if a ranking of the study's settings would be noise."""
    n_complete = sum(row["state"] == "complete" for row in tuning["history"])
    n_settings = tuning.get("n_settings") or len(tuning["importances"] or tuning["best_params"])
    if n_complete >= trials_to_rank(n_settings):
        return None
    return (
        f"This study is too small to tell which settings mattered: {n_complete} of its trials ran to the end, and a "
        f"ranking needs at least {trials_to_rank(n_settings)}."
    )


def falling_loss(history: list[dict[str, float]]) -> str | None:
    """Return a remark if the mean loss in the last quarter of the epochs was clearly under that in the quarter before.

    history: a row for each epoch. Its validation loss is used if it has one.
    """
    if len(history) < 2 or not all("loss" in row for row in history):
        return None
    if "val_loss" in history[0]:
        kind = "validation"
        losses = [row["val_loss"] for row in history]
    else:
        kind = "training"
        losses = [row["loss"] for row in history]
    quarter = max(1, len(losses) // 4)
    earlier = sum(losses[-2 * quarter : -quarter]) / quarter
    last = sum(losses[-quarter:]) / quarter
    if earlier - last <= _CLEAR_FALL * abs(earlier):
        return None
    return (
        f"The {kind} loss was still falling when training ended after {len(losses)} epochs, from {earlier:.2f} to "
        f"{last:.2f}. {_advice_to_train_longer(len(losses))}"
    )


def falling_in_folds(model: str, histories: list[list[dict[str, float]]]) -> str | None:
    """Return a remark if the loss was still falling in most of a model's folds."""
    falling = [history for history in histories if falling_loss(history)]
    if 2 * len(falling) <= len(histories):
        return None
    most_epochs = max(len(history) for history in falling)
    return (
        f"The loss of {model} was still falling when training ended, in {len(falling)} of the {len(histories)} folds "
        f"just trained. {_advice_to_train_longer(most_epochs)}"
    )


def _advice_to_train_longer(epochs: int) -> str:
    return f"More epochs may help, above all on a thousand trials or more: --set training.epochs={2 * epochs}."
