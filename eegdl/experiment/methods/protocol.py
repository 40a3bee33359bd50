"""Describes how a run was scored: its splits, its search for settings, its intervals and its tests."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from eegdl.escaping import markdown_text
from eegdl.experiment.experiment import Experiment
from eegdl.experiment.methods.phrases import counted, joined, names, ranged
from eegdl.experiment.methods.preprocessing import search_name
from eegdl.metrics.results import Evaluation

_SAMPLERS = {
    "bga": search_name("bga"),
    "tpe": "the tree-structured Parzen estimator",
    "cmaes": "CMA-ES",
    "random": "random search",
}


def _folds_of_a_participant(experiment: Experiment) -> str:
    task = experiment.first.task
    first_repeat = [split for split in experiment.scheme.splits if not getattr(split, "repeat", 0)]
    n_folds = Counter(task.trials.origin.subject[task.train_index(split)[0]] for split in first_repeat)
    return ranged(n_folds.values(), "fold")


def _held_out(experiment: Experiment) -> str:
    """Describe the one test side of `train` or `tune`."""
    task = experiment.first.task
    (split,) = experiment.scheme.splits
    test = task.test_side(split)
    if experiment.scheme.protocol == "holdout" or test is None:
        return "The last part of the recordings, about a quarter, was held out for testing."
    origin = test.origin
    parts = {
        "holdout-subjects": f"The data of {counted(len(set(origin.subject.tolist())), 'participant')}",
        "holdout-sessions": f"The last {counted(len(set(origin.session.tolist())), 'session')}",
        "holdout-runs": f"The last {counted(origin.groups('session', 'run').max() + 1, 'run')}",
        "holdout-trials": "A random share of each class",
    }
    part = parts[experiment.scheme.protocol].replace("last 1 ", "last ")
    n_training = len(task.train_index(split))
    return (
        f"{part} ({counted(len(test), 'trial')}) served to test a model that was trained on the other {n_training:,}."
    )


def _point_at_zero(experiment: Experiment, evaluation: Evaluation) -> Iterator[str]:
    names_by_stand_in: dict[str, list[str]] = {}
    for name, own in (evaluation.models or {evaluation.model: evaluation}).items():
        if any(point["per_class"] == 0 for point in own.calibration or ()):
            stand_in = "a fixed rule on mu and beta power over the motor areas"
            if experiment.models[name].uses_pool:
                stand_in = "the model that was fitted to the pool alone"
            names_by_stand_in.setdefault(stand_in, []).append(name)
    for stand_in, models in names_by_stand_in.items():
        whose = f" for {names(models)}" if len(models) < len(experiment.models) else ""
        yield f"The point at 0 trials{whose} is that of {stand_in}, aligned to a few trials without their labels."


def _calibration(experiment: Experiment, evaluation: Evaluation) -> Iterator[str]:
    yield "Each participant's later data, about a third, tested a model that was trained on their earlier data."
    points = evaluation.calibration or []
    if not experiment.asked.evaluation.shots:
        points = points[:-1]  # the last is that of all earlier data
    counts = [str(point["per_class"]) for point in points if point["per_class"]]
    if counts:
        yield f"For a calibration curve, training was repeated on the first {joined(counts)} trials of each class."
        if any(entry.spec.training for entry in experiment.models.values()):
            yield "The epochs above are those on all earlier data."
    yield from _point_at_zero(experiment, evaluation)


def _splits(experiment: Experiment, evaluation: Evaluation) -> Iterator[str]:
    protocol = experiment.scheme.protocol
    settings = experiment.asked.evaluation
    if protocol == "test":
        yield "A model was trained on all the training data, and tested on the test data."
    elif protocol.startswith("holdout"):
        yield _held_out(experiment)
    elif protocol == "subjects":
        n_folds = len(experiment.scheme.splits)
        yield f"Cross-validation had {n_folds} folds, each of which tested participants whom its model had not seen."
    elif protocol == "calibration":
        yield from _calibration(experiment, evaluation)
    elif protocol == "sessions" and settings.test_sessions:
        sessions = f"session{'s' if len(settings.test_sessions) > 1 else ''} {names(settings.test_sessions)}"
        n_tested = len(experiment.scheme.splits)
        whose = f"For each of {n_tested} participants, a" if n_tested > 1 else "A"
        yield f"{whose} model was tested on {sessions}, and trained on that participant's other sessions."
    elif protocol == "sessions":
        folds = _folds_of_a_participant(experiment)
        yield f"Within each participant, a session tested a model that was trained on all earlier ones ({folds})."
    else:
        kind = "whole runs" if protocol == "runs" else "shuffled trials, stratified by class"
        if protocol == "kfold" and evaluation.commands:
            kind = "consecutive time"
        repeats = f", and was repeated {settings.repeats} times" if settings.repeats > 1 else ""
        yield f"Cross-validation within each participant had {_folds_of_a_participant(experiment)} of {kind}{repeats}."


def _seeds(experiment: Experiment, evaluation: Evaluation) -> Iterator[str]:
    n_seeds = experiment.asked.evaluation.seeds
    if not evaluation.per_seed:
        return
    if evaluation.commands:
        yield f"This was repeated with each of the {n_seeds} seeds; the scores of commands are the first seed's."
        return
    folds = ", each with folds of its own" if experiment.scheme.protocol == "kfold" else ""
    yield f"This was repeated with the {n_seeds} seeds{folds}, and the scores are means over them."


def _tuning(tuning: dict[str, Any], is_self_paced: bool) -> Iterator[str]:
    n_by_state = Counter(trial["state"] for trial in tuning["history"])
    endings = {"pruned": "stopped early", "fail": "failed"}
    unfinished = [f"{n_by_state[state]} {words}" for state, words in endings.items() if n_by_state[state]]
    tried = counted(n_by_state.total(), "configuration") + (f" ({joined(unfinished)})" if unfinished else "")
    score = "the share of cues answered correctly less that answered wrongly" if is_self_paced else "the Brier score"
    yield (
        f"Optuna (@akiba2019) tried {tried} of {counted(tuning['n_settings'], 'setting')}, with "
        f"{_SAMPLERS[tuning['sampler']]} as its sampler, and judged each by {score} in {tuning['folds']}-fold "
        "cross-validation that never saw the test data."
    )
    kept = [config["trial"] for config in tuning["kept"]]
    if kept == [None]:
        yield "None was clearly better than the initial configuration, which was kept and is described above."
    elif len(kept) == 1:
        yield "The one that was kept is described above."
    else:
        yield f"The model described above is a weighted vote of {len(kept)} of them."


def _scores(evaluation: Evaluation) -> Iterator[str]:
    if evaluation.commands:
        yield (
            "Commands were scored as events: by the share of cues whose first command was correct, with Wilson's 95% "
            "interval (@wilson1927), and by the false commands in a minute of idle time."
        )
        yield "Chance was estimated by shifting the commands in time."
        return
    assert evaluation.scores is not None
    scores = evaluation.scores
    yield (
        f"Accuracy and Cohen's kappa (@cohen1960) were computed over all test predictions, with Wilson's 95% interval "
        f"for the accuracy (@wilson1927) on {scores.n_independent:,} separate trials or blocks."
    )
    if scores.lopsided:
        yield "As the classes were imbalanced, balanced accuracy was compared with that of simulated guessing."
    else:
        yield "Accuracy was compared with guessing by a one-sided binomial test at the 5% level."


def _comparisons(tests: list[dict[str, Any]]) -> str:
    unit = tests[0]["unit"].replace("subjects", "participants")
    sentence = f"Models were compared by a two-sided paired sign-flip test over {tests[0]['n']:,} {markdown_text(unit)}"
    if len(tests) > 1:
        sentence += f", with Holm's correction for the {len(tests)} pairs (@holm1979)"
    return f"{sentence}."


def describe_protocol(experiment: Experiment, evaluation: Evaluation) -> Iterator[str]:
    """Yield the sentences on all that is the same for every model."""
    if not experiment.scheme.splits:
        yield "No data were held out, so the model has no score."
        return
    yield from _splits(experiment, evaluation)
    yield from _seeds(experiment, evaluation)
    if evaluation.tuning:
        yield from _tuning(evaluation.tuning, is_self_paced=bool(evaluation.commands))
    if not evaluation.vouched:
        yield "The saved model kept no record of its training trials, so the test trials may have been among them."
    yield from _scores(evaluation)
    if evaluation.interval_over_subjects:
        yield "For the mean of the participants' own scores, the 95% interval is from Student's t distribution."
    if evaluation.comparisons:
        yield _comparisons(evaluation.comparisons)
    if experiment.final is not None and experiment.final not in experiment.scheme.splits:
        yield "The final model was then trained in the same way on all the data."
