"""The timing check: when, around the cue, can the classes be told apart?

A ridge classifier on log-covariances scores each trial from the others, in windows of one second. Spectra are taken
within each window, so that no filter carries the response back before the cue. Shuffled labels give the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegdl.data.cutting import around
from eegdl.data.electrodes.channels import motor_channels
from eegdl.data.recording import Recording
from eegdl.data.trials import Trials
from eegdl.errors import warn

# In seconds.
_BEFORE = 2.0
_AFTER = 2.5
_LENGTH = 1.0
_STEP = 0.5
_BANDS = ((8, 13), (13, 30))
_MOST_TRIALS = 300
_MOST_CHANNELS = 24
_FEWEST_IN_CLASS = 5
_SHUFFLES = 1000
_LEVEL = 0.002
_LEAST_GAIN = 0.1  # of balanced accuracy: a smaller effect is not worth a warning, however certain


@dataclass(frozen=True)
class _Person:
    """smoothers: (windows, trials, trials), which turn goals into each trial's score from the other trials.

    goals: (1 + shuffles, trials, classes), the true ones first.
    """

    smoothers: np.ndarray
    goals: np.ndarray

    def evidence(self) -> np.ndarray:
        """(windows, 1 + shuffles): how well held-out scores agree with the goals."""
        flat = self.goals.transpose(1, 0, 2).reshape(self.goals.shape[1], -1)
        return np.stack(
            [(flat * (s @ flat)).sum(0).reshape(len(self.goals), -1).sum(1) for s in self.smoothers]
        ).astype(float)

    def accuracy(self, windows: np.ndarray) -> float:
        """Balanced, of the chosen windows together."""
        truth = self.goals[0].argmax(1)
        hits = (self.smoothers[windows].sum(0) @ self.goals[0]).argmax(1) == truth
        return float(np.mean([hits[truth == k].mean() for k in np.unique(truth)]))


def _on_eigenvalues(matrices: np.ndarray, function: Any) -> np.ndarray:
    size = matrices.shape[-1]
    level = np.trace(matrices, axis1=-2, axis2=-1)[..., None, None] / size + 1e-30
    values, vectors = np.linalg.eigh(0.9 * matrices + 0.1 * level * np.eye(size))
    return np.asarray((vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2))


def _features(x: np.ndarray, sfreq: float, sessions: np.ndarray) -> np.ndarray:
    """(trials, channels, samples) to the logarithms of each band's covariance, aligned session by session."""
    taper = np.minimum(1, 2 * np.hanning(x.shape[-1]))
    spectra = np.fft.rfft((np.diff(x, prepend=x[..., :1]) * 1e6) * taper)  # steps, so that drift does not leak
    hertz = np.fft.rfftfreq(x.shape[-1], 1 / sfreq)
    features = []
    for low, high in _BANDS:
        part = spectra[..., (hertz >= low) & (hertz < high)] / hertz[(hertz >= low) & (hertz < high)]
        covariances = (part @ part.conj().swapaxes(-1, -2)).real.astype(float)
        for session in np.unique(sessions):
            white = _on_eigenvalues(covariances[sessions == session].mean(0), lambda values: values**-0.5)
            covariances[sessions == session] = white @ covariances[sessions == session] @ white
        features.append(_on_eigenvalues(covariances, np.log).reshape(len(x), -1))
    return np.concatenate(features, 1)


def _smoother(features: np.ndarray) -> np.ndarray:
    centred = features - features.mean(0)
    kernel = centred @ centred.T
    hat = np.linalg.solve(kernel + (np.trace(kernel) / len(kernel) + 1e-12) * np.eye(len(kernel)), kernel)
    leverage = np.diag(hat)
    return np.asarray(
        (hat - np.diag(leverage) + leverage[:, None] / len(leverage)) / (1 - leverage)[:, None], np.float32
    )


def _person(recordings: dict[str, Recording], trials: Trials, starts: np.ndarray) -> _Person | None:
    rows = motor_channels(trials.channels) if len(trials.channels) > _MOST_CHANNELS else []
    names = [trials.channels[row] for row in rows or range(len(trials.channels))][:_MOST_CHANNELS]
    span = (starts[0], starts[-1] + _LENGTH)
    origin = trials.origin
    cuts = [
        around(recordings[file], onset, span, names, trials.sfreq)
        for file, onset in zip(origin.file.tolist(), origin.onset.tolist(), strict=True)
    ]
    whole = np.array([cut is not None for cut in cuts])
    whole &= np.bincount(trials.targets[whole], minlength=len(trials.classes))[trials.targets] >= _FEWEST_IN_CLASS
    present, targets = np.unique(trials.targets[whole], return_inverse=True)
    if len(present) < 2:
        return None
    x = np.stack([cut for cut, keep in zip(cuts, whole, strict=True) if keep and cut is not None])
    sessions = origin.session[whole]
    firsts = ((starts - starts[0]) * trials.sfreq).astype(int)
    length = int(_LENGTH * trials.sfreq)
    smoothers = [_smoother(_features(x[..., i : i + length], trials.sfreq, sessions)) for i in firsts]
    members = np.eye(len(present), dtype=np.float32)[targets]
    rng = np.random.default_rng(0)
    goals = (members - members.mean(0)) / members.std(0)
    return _Person(np.stack(smoothers), np.stack([goals, *(rng.permutation(goals) for _ in range(_SHUFFLES))]))


def _people(recordings: Sequence[Recording], trials: Trials, starts: np.ndarray) -> list[_Person]:
    """One trial of each block of the continuous files, for as many people as the budget allows."""
    continuous = {recording.name: recording for recording in recordings if not recording.epoch}
    index = np.unique(trials.origin.blocks(), return_index=True)[1]
    index = index[np.isin(trials.origin.file[index], list(continuous))][:_MOST_TRIALS]
    subjects = trials.origin.subject[index]
    people = [_person(continuous, trials[index[subjects == name]], starts) for name in np.unique(subjects)]
    return [person for person in people if person is not None]


def _is_real(sums: np.ndarray) -> bool:
    """sums: (candidates, 1 + shuffles). Whether the best candidate beats the best under shuffled labels."""
    best = sums.max(0)
    return bool(np.mean(best >= best[0]) < _LEVEL)


def timing_check(recordings: Sequence[Recording], trials: Trials) -> dict[str, Any] | None:
    """Run the check on training trials, and warn of what it finds. None without enough cued, continuous trials."""
    start, stop = trials.window
    length = trials.window[1] - trials.window[0]
    first = _STEP * np.floor(min(-_BEFORE, start) / _STEP)
    starts = np.arange(first, stop + _AFTER - _LENGTH + 1e-6, _STEP)
    if trials.sfreq <= 2 * _BANDS[-1][0] + 2 or len(starts) > 60 or not (people := _people(recordings, trials, starts)):
        return None
    evidence = np.sum([person.evidence() for person in people], 0)
    evidence = (evidence - evidence[:, 1:].mean(1, keepdims=True)) / (evidence[:, 1:].std(1, keepdims=True) + 1e-12)
    chance = float(np.mean([1 / person.goals.shape[2] for person in people]))

    def accuracy(windows: np.ndarray) -> float:
        return float(np.mean([person.accuracy(windows) for person in people]))

    def within(begin: float) -> np.ndarray:
        return np.asarray(np.abs(starts + (_LENGTH - length) / 2 - begin) <= max(length - _LENGTH, 0) / 2 + _STEP / 2)

    lead_ins = [(starts >= begin) & (starts + _LENGTH <= 1e-6) for begin in starts[starts + _LENGTH <= 1e-6]]
    leads = np.stack([evidence[windows].sum(0) / np.sqrt(windows.sum()) for windows in lead_ins])
    before = lead_ins[leads[:, 0].argmax()]
    early = _is_real(leads) and accuracy(before) > chance + _LEAST_GAIN
    if early:
        warn(
            f"The classes can be told apart before the cue ({accuracy(before):.0%}, where chance is {chance:.0%}). "
            "The markers may be misplaced, the cue may show early, or the classes may have been recorded in blocks or "
            "in a fixed order. The score may then not hold when the person chooses freely."
        )
    begins = starts[starts + length <= starts[-1] + _LENGTH + 1e-6]
    sums = np.stack([evidence[within(begin)].sum(0) for begin in begins])
    best, inside = float(begins[sums[:, 0].argmax()]), within(start)
    outside = (
        _is_real(sums)
        and evidence[inside, 0].sum() < sums[:, 0].max() / 2
        and accuracy(within(best)) > max(chance, accuracy(inside)) + _LEAST_GAIN
    )
    if outside:
        warn(
            f"Most of the evidence lies outside the window {start:g} to {stop:g} s, where a quick check scores "
            f"{accuracy(inside):.0%}. It scores {accuracy(within(best)):.0%} with --window {best:g} {best + length:g}"
            + (", which helps only if the markers come late." if best < 0 else ".")
        )
    return {
        "times": (starts + _LENGTH / 2).tolist(),
        "accuracy": [accuracy(starts == begin) for begin in starts],
        "chance": chance,
        "window": [start, stop],
        "n_trials": sum(person.goals.shape[1] for person in people),
        "before_cue": early,
        "better_window": [best, best + length] if outside else None,
    }
