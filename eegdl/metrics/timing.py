"""Checks the timing: when, around the cue, can the classes be told apart?

A ridge classifier on log-covariances scores each trial from the others, in windows of one second that slide over the
trial. Spectra are taken within each window, so that no filter carries the response back before the cue. Shuffled
labels give the null distribution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegdl.data.cutting import signal_around_cue
from eegdl.data.electrodes.channels import motor_channels
from eegdl.data.recording import Recording
from eegdl.data.trials import Trials
from eegdl.errors import warn

_SECONDS_BEFORE_CUE = 2.0
_SECONDS_AFTER_TRIAL = 2.5
_WINDOW_SECONDS = 1.0
_STEP_SECONDS = 0.5
_TIME_TOLERANCE = 1e-6  # seconds
_BANDS = ((8, 13), (13, 30))  # Hz
_TOO_LOW_A_RATE = 2 * _BANDS[-1][0] + 2  # Hz: up to this, next to nothing of the last band is sampled
_SHRINKAGE = 0.1
_MOST_WINDOWS = 60
_MOST_TRIALS = 300
_MOST_CHANNELS = 24
_FEWEST_IN_CLASS = 5
_N_SHUFFLES = 1000
_SIGNIFICANCE_LEVEL = 0.002
_LEAST_GAIN = 0.1  # of balanced accuracy: a smaller effect is not worth a warning, however certain


@dataclass(frozen=True)
class _SubjectClassifier:
    """One subject's ridge classifier in each window, and the labels to score it on.

    smoothers: (windows, trials, trials). Each turns goals into every trial's score from the other trials.
    goals: (1 + shuffles, trials, classes), the standardised one-hot labels, with the true ones first.
    """

    smoothers: np.ndarray
    goals: np.ndarray

    @property
    def n_trials(self) -> int:
        return int(self.goals.shape[1])

    @property
    def n_classes(self) -> int:
        return int(self.goals.shape[2])

    def evidence(self) -> np.ndarray:
        """Return (windows, 1 + shuffles): how well held-out scores agree with the goals.

        evidence = trace(Gᵀ S G), for the goals G (trials, classes) and a window's smoother S.
        """
        all_goals = self.goals.transpose(1, 0, 2).reshape(self.n_trials, -1)  # (trials, (1 + shuffles) x classes)
        by_window = []
        for smoother in self.smoothers:
            agreement = (all_goals * (smoother @ all_goals)).sum(0)
            by_window.append(agreement.reshape(len(self.goals), -1).sum(1))
        return np.stack(by_window).astype(float)

    def balanced_accuracy(self, windows: np.ndarray) -> float:
        """Return the balanced accuracy of the summed scores of the windows that the mask `windows` selects."""
        true_goals = self.goals[0]
        targets = true_goals.argmax(1)
        scores = self.smoothers[windows].sum(0) @ true_goals
        hits = scores.argmax(1) == targets
        return float(np.mean([hits[targets == k].mean() for k in np.unique(targets)]))


def _on_shrunk_eigenvalues(matrices: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return V f(Λ) Vᵀ for each covariance C of (..., n, n), where V Λ Vᵀ = 0.9 C + 0.1 (trace(C) / n) I."""
    size = matrices.shape[-1]
    mean_variance = np.trace(matrices, axis1=-2, axis2=-1)[..., None, None] / size + 1e-30
    shrunk = (1 - _SHRINKAGE) * matrices + _SHRINKAGE * mean_variance * np.eye(size)
    values, vectors = np.linalg.eigh(shrunk)
    return np.asarray((vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2))


def _log_covariances(volts: np.ndarray, sfreq: float, sessions: np.ndarray) -> np.ndarray:
    """Turn (trials, channels, samples) into (trials, features): the logarithm of each band's aligned covariance.

    A covariance C becomes log(R^-1/2 C R^-1/2), where R is the mean covariance of its session.
    """
    n_samples = volts.shape[-1]
    taper = np.minimum(1, 2 * np.hanning(n_samples))
    steps = np.diff(volts, prepend=volts[..., :1]) * 1e6  # so that drift does not leak
    spectra = np.fft.rfft(steps * taper)
    frequencies = np.fft.rfftfreq(n_samples, 1 / sfreq)
    features = []
    for low, high in _BANDS:
        in_band = (frequencies >= low) & (frequencies < high)
        band = spectra[..., in_band] / frequencies[in_band]  # undoes the tilt that taking steps gave
        covariances = (band @ band.conj().swapaxes(-1, -2)).real.astype(float)
        for session in np.unique(sessions):
            in_session = sessions == session
            whitener = _on_shrunk_eigenvalues(covariances[in_session].mean(0), lambda values: values**-0.5)
            covariances[in_session] = whitener @ covariances[in_session] @ whitener
        features.append(_on_shrunk_eigenvalues(covariances, np.log).reshape(len(volts), -1))
    return np.concatenate(features, 1)


def _leave_one_out_smoother(features: np.ndarray) -> np.ndarray:
    """Return S (trials, trials), such that S G is each trial's ridge prediction of centred goals G from the others.

    With K the Gram matrix of the n trials' centred features, and the penalty λ = trace(K) / n:

        H = (K + λ I)⁻¹ K
        S_ij = (H_ij [i ≠ j] + H_ii / n) / (1 - H_ii)
    """
    n_trials = len(features)
    centred = features - features.mean(0)
    gram = centred @ centred.T
    penalty = np.trace(gram) / n_trials + 1e-12
    hat = np.linalg.solve(gram + penalty * np.eye(n_trials), gram)
    leverage = np.diag(hat)
    from_the_others = hat - np.diag(leverage) + leverage[:, None] / n_trials
    return np.asarray(from_the_others / (1 - leverage)[:, None], np.float32)


def _channels_to_use(channels: Sequence[str]) -> list[str]:
    """Return at most `_MOST_CHANNELS`: of a larger cap its motor channels, if it has any."""
    motor = []
    if len(channels) > _MOST_CHANNELS:
        motor = [channels[row] for row in motor_channels(channels)]
    return list(motor or channels)[:_MOST_CHANNELS]


def _true_and_shuffled_goals(targets: np.ndarray, n_classes: int) -> np.ndarray:
    """Return the standardised one-hot labels as (1 + shuffles, trials, classes)."""
    one_hot = np.eye(n_classes, dtype=np.float32)[targets]
    goals = (one_hot - one_hot.mean(0)) / one_hot.std(0)
    rng = np.random.default_rng(0)
    shuffled = [rng.permutation(goals) for _ in range(_N_SHUFFLES)]
    return np.stack([goals, *shuffled])


def _fit_subject(recordings: dict[str, Recording], trials: Trials, starts: np.ndarray) -> _SubjectClassifier | None:
    """Fit on one subject's trials. Return None unless two classes have enough trials that span all the windows.

    starts: of the windows, in seconds after the cue.
    """
    channels = _channels_to_use(trials.channels)
    span = (starts[0], starts[-1] + _WINDOW_SECONDS)
    origin = trials.origin
    cuts = [
        signal_around_cue(recordings[file], onset, span, channels, trials.sfreq)
        for file, onset in zip(origin.file.tolist(), origin.onset.tolist(), strict=True)
    ]
    is_complete = np.array([cut is not None for cut in cuts])
    class_sizes = np.bincount(trials.targets[is_complete], minlength=len(trials.classes))
    is_used = is_complete & (class_sizes[trials.targets] >= _FEWEST_IN_CLASS)
    classes, targets = np.unique(trials.targets[is_used], return_inverse=True)
    if len(classes) < 2:
        return None

    volts = np.stack([cut for cut, used in zip(cuts, is_used, strict=True) if used and cut is not None])
    sessions = origin.session[is_used]
    first_samples = ((starts - starts[0]) * trials.sfreq).astype(int)
    n_samples = int(_WINDOW_SECONDS * trials.sfreq)
    smoothers = []
    for first in first_samples:
        features = _log_covariances(volts[..., first : first + n_samples], trials.sfreq, sessions)
        smoothers.append(_leave_one_out_smoother(features))
    return _SubjectClassifier(np.stack(smoothers), _true_and_shuffled_goals(targets, len(classes)))


def _fit_subjects(recordings: Sequence[Recording], trials: Trials, starts: np.ndarray) -> list[_SubjectClassifier]:
    """Fit on one trial of each block of the continuous files, for as many subjects as `_MOST_TRIALS` allows."""
    continuous = {recording.name: recording for recording in recordings if not recording.epoch}
    first_of_block = np.unique(trials.origin.blocks(), return_index=True)[1]
    is_continuous = np.isin(trials.origin.file[first_of_block], list(continuous))
    index = first_of_block[is_continuous][:_MOST_TRIALS]
    subjects = trials.origin.subject[index]
    classifiers = []
    for subject in np.unique(subjects):
        classifier = _fit_subject(continuous, trials[index[subjects == subject]], starts)
        if classifier is not None:
            classifiers.append(classifier)
    return classifiers


class _TimeCourse:
    """How well the classes can be told apart in each window, over all subjects.

    starts: (windows,), in seconds after the cue.
    evidence: (windows, 1 + shuffles), summed over the subjects, as a z-score among each window's shuffles.
    """

    def __init__(self, classifiers: Sequence[_SubjectClassifier], starts: np.ndarray) -> None:
        self.classifiers = classifiers
        self.starts = starts
        evidence = np.sum([classifier.evidence() for classifier in classifiers], 0)
        shuffled = evidence[:, 1:]
        self.evidence = (evidence - shuffled.mean(1, keepdims=True)) / (shuffled.std(1, keepdims=True) + 1e-12)
        self.chance = float(np.mean([1 / classifier.n_classes for classifier in classifiers]))

    def accuracy(self, windows: np.ndarray) -> float:
        """Return the subjects' mean balanced accuracy on the windows that the mask `windows` selects."""
        return float(np.mean([classifier.balanced_accuracy(windows) for classifier in self.classifiers]))

    def windows_within(self, start: float, seconds: float) -> np.ndarray:
        """Mark the windows that lie, to half a step, within a trial that begins at `start` and lasts `seconds`."""
        distance_of_centres = np.abs(self.starts + (_WINDOW_SECONDS - seconds) / 2 - start)
        allowed_distance = max(seconds - _WINDOW_SECONDS, 0) / 2 + _STEP_SECONDS / 2
        return np.asarray(distance_of_centres <= allowed_distance)


def _is_significant(evidence: np.ndarray) -> bool:
    """Return whether the best candidate of (candidates, 1 + shuffles) beats the best under shuffled labels."""
    best = evidence.max(0)
    p = np.mean(best >= best[0])
    return bool(p < _SIGNIFICANCE_LEVEL)


def _check_before_cue(course: _TimeCourse) -> bool:
    """Warn, and return True, if the classes can be told apart in some stretch that leads up to the cue."""
    starts = course.starts
    ends_before_cue = starts + _WINDOW_SECONDS <= _TIME_TOLERANCE
    candidates = [ends_before_cue & (starts >= first) for first in starts[ends_before_cue]]
    evidence = np.stack([course.evidence[windows].sum(0) / np.sqrt(windows.sum()) for windows in candidates])
    if not _is_significant(evidence):
        return False
    accuracy = course.accuracy(candidates[evidence[:, 0].argmax()])
    if accuracy <= course.chance + _LEAST_GAIN:
        return False
    warn(
        f"The classes can be told apart before the cue ({accuracy:.0%}, where chance is {course.chance:.0%}). "
        "The markers may be misplaced, the cue may show early, or the classes may have been recorded in blocks or "
        "in a fixed order. The score may then not hold when the person chooses freely."
    )
    return True


def _check_trial_window(course: _TimeCourse, start: float, stop: float) -> list[float] | None:
    """Warn of, and return, a trial window of the same length that holds over twice the evidence of the one in use."""
    seconds = stop - start
    last_end = course.starts[-1] + _WINDOW_SECONDS
    candidates = course.starts[course.starts + seconds <= last_end + _TIME_TOLERANCE]
    evidence = np.stack([course.evidence[course.windows_within(first, seconds)].sum(0) for first in candidates])
    in_use = course.windows_within(start, seconds)
    has_twice_the_evidence = course.evidence[in_use, 0].sum() < evidence[:, 0].max() / 2
    if not (_is_significant(evidence) and has_twice_the_evidence):
        return None

    best_start = float(candidates[evidence[:, 0].argmax()])
    best_stop = best_start + seconds
    best_accuracy = course.accuracy(course.windows_within(best_start, seconds))
    accuracy_in_use = course.accuracy(in_use)
    if best_accuracy <= max(course.chance, accuracy_in_use) + _LEAST_GAIN:
        return None
    message = (
        f"Most of the evidence lies outside the window {start:g} to {stop:g} s, where a quick check scores "
        f"{accuracy_in_use:.0%}. It scores {best_accuracy:.0%} with --window {best_start:g} {best_stop:g}"
    )
    if best_start < 0:
        message += ", which helps only if the markers come late"
    warn(f"{message}.")
    return [best_start, best_stop]


def timing_check(recordings: Sequence[Recording], trials: Trials) -> dict[str, Any] | None:
    """Run the check on training trials, warn of what it finds, and return `timing_check` of `metrics.json`.

    Return None without enough cued, continuous trials, at too low a rate, or for trials that need too many windows.
    """
    start, stop = trials.window
    first_start = _STEP_SECONDS * np.floor(min(-_SECONDS_BEFORE_CUE, start) / _STEP_SECONDS)
    last_start = stop + _SECONDS_AFTER_TRIAL - _WINDOW_SECONDS
    starts = np.arange(first_start, last_start + _TIME_TOLERANCE, _STEP_SECONDS)
    if trials.sfreq <= _TOO_LOW_A_RATE or len(starts) > _MOST_WINDOWS:
        return None
    classifiers = _fit_subjects(recordings, trials, starts)
    if not classifiers:
        return None
    course = _TimeCourse(classifiers, starts)
    is_decodable_before_cue = _check_before_cue(course)
    better_window = _check_trial_window(course, start, stop)
    return {
        "times": (starts + _WINDOW_SECONDS / 2).tolist(),
        "accuracy": [course.accuracy(starts == window_start) for window_start in starts],
        "chance": course.chance,
        "window": [start, stop],
        "n_trials": sum(classifier.n_trials for classifier in classifiers),
        "before_cue": is_decodable_before_cue,
        "better_window": better_window,
    }
