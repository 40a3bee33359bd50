"""Tells when something that befalls trials, such as a failed electrode or being left out, goes with their class."""

from collections.abc import Iterator, Mapping

import numpy as np

_FALSE_ALARMS = 0.01  # the chance of a remark if nothing goes with a class
_FEWEST_BEFALLEN = 5


def class_bias_remarks(
    befallen: Mapping[str, np.ndarray], labels: np.ndarray, role: str, novelty: float = 1.0
) -> Iterator[str]:
    """Yield a remark on the one event that goes most clearly with a class, if it does so beyond chance.

    That is Fisher's exact test of each class against the rest, with Bonferroni's correction.
    befallen: for each event in words, such as "C3 has failed", the trials that it befalls.
    labels: (trials,), "" where there is none.
    role: what the trials are for, such as "training trials".
    novelty: the share of each trial's samples that are new. Windows that overlap count as so much of a trial.
    """
    is_labelled = labels != ""
    labels = labels[is_labelled]
    events = {words: marks[is_labelled] for words, marks in befallen.items()}
    events = {words: marks for words, marks in events.items() if novelty * marks.sum() >= _FEWEST_BEFALLEN}
    classes = np.unique(labels).tolist()
    if not events or len(classes) < 2:
        return
    from scipy.stats import hypergeom

    def chance(marks: np.ndarray, is_in_class: np.ndarray) -> float:
        counts = np.array([np.sum(marks & is_in_class), len(marks), marks.sum(), is_in_class.sum()])
        n_both, n_trials, n_befallen, n_in_class = np.round(novelty * counts)
        return float(hypergeom.sf(n_both - 1, n_trials, n_befallen, n_in_class))

    chances = {(words, name): chance(marks, labels == name) for words, marks in events.items() for name in classes}
    words, name = min(chances, key=chances.__getitem__)
    if chances[words, name] * len(chances) >= _FALSE_ALARMS:
        return
    in_class, in_others = events[words][labels == name], events[words][labels != name]
    yield (
        f"Something other than the brain goes with the class: {words} in {in_class.sum()} of {len(in_class)} {role} "
        f"of class {name}, and in {in_others.sum()} of the {len(in_others)} others. A model can learn that in place of "
        "imagery, and the score may mislead. Look for a movement or a cable that goes with that class."
    )
