"""Defines `Trials`: equal-length pieces of EEG, their labels, and where each came from."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import chain
from typing import Any, cast

import numpy as np

from eegdl.data.checks import digests
from eegdl.data.electrodes.channels import lacking, match_channels
from eegdl.data.labels.trial_labels import as_labels
from eegdl.data.memory.large_arrays import allocate, release_pages
from eegdl.data.memory.shared import SessionSamples, SharedSamples, of_each_trial, transformed
from eegdl.data.opening.file_search import natural_key
from eegdl.data.preprocessing.resampling import resample
from eegdl.data.session_order import SessionOrder
from eegdl.errors import EegdlError, listing

_DIGEST_BYTES = 12
RATE_TOLERANCE = 1e-6  # relative: a rate this close needs no resampling
_JOINEDRATE_TOLERANCE = 1e-3  # Hz


@dataclass(frozen=True, eq=False)
class Origin:
    """Where each trial came from. Every attribute is an array of shape (n_trials,).

    Attributes
    ----------
    file, subject, session, run : ndarray
        Their names; `""` where there is none.
    trial : ndarray
        The trial's number within its file, from 0.
    onset : ndarray
        Its cue, in seconds from the start of the file.
    block : ndarray
        Trials of one file that share a block overlap, and are never put on both sides of a split.
    """

    file: np.ndarray
    subject: np.ndarray
    session: np.ndarray
    run: np.ndarray
    trial: np.ndarray
    onset: np.ndarray
    block: np.ndarray
    cue: np.ndarray  # a digest of the recording at the cue, the same under any window; 0 where there is none
    bad: np.ndarray  # the channels that its recording marks as bad or lacks, one on each line
    started: np.ndarray  # the Unix time by which its session is ordered; NaN where names must order it
    bids_names: np.ndarray  # subject, session and run under `--names bids`, as JSON; "" where they are the same

    @classmethod
    def of(cls, n: int, **known: Any) -> Origin:
        """Describe `n` trials; each field is one value for all, or one value each."""
        index = np.arange(n)
        defaults: dict[str, Any] = {
            "file": "",
            "subject": "",
            "session": "",
            "run": "",
            "trial": index,
            "onset": np.nan,
            "block": index,
            "cue": digests.NO_DIGEST,
            "bad": "",
            "started": np.nan,
            "bids_names": "",
        }
        values = defaults | known
        return cls(**{name: np.broadcast_to(value, (n,)).copy() for name, value in values.items()})

    def __getitem__(self, index: Any) -> Origin:
        return Origin(*(getattr(self, column.name)[index] for column in fields(self)))

    def groups(self, *names: str) -> np.ndarray:
        """Number the distinct combinations of the named fields, in order of first appearance."""
        columns = [getattr(self, name).tolist() for name in names]
        numbers: dict[tuple[Any, ...], int] = {}
        groups = []
        for combination in zip(*columns, strict=True):
            if combination not in numbers:
                numbers[combination] = len(numbers)
            groups.append(numbers[combination])
        return np.array(groups, dtype=int)

    def blocks(self) -> np.ndarray:
        """Number the blocks, across files."""
        return self.groups("file", "subject", "block")

    def sessions(self) -> list[np.ndarray]:
        """Return the indices of the trials, for each session of each subject."""
        groups = self.groups("subject", "session")
        return [np.flatnonzero(groups == group) for group in np.unique(groups)]

    def session_order(self, index: np.ndarray) -> SessionOrder:
        """Return the order of the sessions of the trials at `index`."""
        return SessionOrder.of(self.session[index].tolist(), self.started[index])

    def with_bids_names(self) -> Origin:
        """Return it as `--names bids` would have read it, which is how the first three releases did."""
        own_names = zip(self.subject.tolist(), self.session.tolist(), self.run.tolist(), strict=True)
        names = [json.loads(text) if text else own for text, own in zip(self.bids_names, own_names, strict=True)]
        subject, session, run = (np.array(column) for column in zip(*names, strict=True))
        cleared = {"started": np.full(len(run), np.nan), "bids_names": np.full(len(run), "")}
        return replace(self, subject=subject, session=session, run=run, **cleared)

    def describe_people(self) -> str:
        """Say how many people and sessions there are."""
        subjects = sorted(set(map(str, self.subject.tolist())), key=natural_key)
        people = "1 person" if len(subjects) == 1 else f"{len(subjects)} people"
        if any(subjects):
            people += f" ({listing((name or 'unnamed' for name in subjects), 6)})"
        n_sessions = len(self.sessions())
        return f"{people} and {n_sessions} session{'' if n_sessions == 1 else 's'}"


@dataclass(frozen=True, eq=False, repr=False)
class Trials:
    """Equally long pieces of EEG, with their labels and where each came from.

    `eegdl.read` and `Trials.from_array` make them. Index them like an array, by a number, a slice or a mask, to take
    some.

    Attributes
    ----------
    data : ndarray, shape (n_trials, n_channels, n_samples)
        In volts, as float32.
    labels : ndarray, shape (n_trials,)
        Each one's class; `""` where that is not known.
    sfreq : float
        The sampling rate, in Hz.
    channels : tuple of str
        The channels' names.
    origin : Origin
        Each one's file, subject, session and run.
    classes : tuple of str
        The classes, in order.
    tmin : float
        The time of the first sample, in seconds after the cue.
    baseline : ndarray, shape (n_trials, n_channels, n_baseline_samples), or None
        The signal up to the cue, if that was read; NaN where it is missing.
    novelty : float
        The share of each trial that the one before does not cover. It is under 1 for sliding windows.

    Examples
    --------
    >>> import eegdl
    >>> trials = eegdl.simulate(40)
    >>> trials[trials.origin.run == "1"]
    <Trials: 10 trials (left 5, right 5), 11 channels, 125 Hz, 0 to 3 s>
    """

    data: np.ndarray
    labels: np.ndarray
    sfreq: float
    channels: tuple[str, ...]
    origin: Origin
    classes: tuple[str, ...] = ()
    tmin: float = 0.0
    baseline: np.ndarray | None = None
    novelty: float = 1.0
    notes: tuple[str, ...] = field(default=())

    def __post_init__(self) -> None:
        if self.data.ndim != 3 or self.data.shape[1] != len(self.channels):
            raise EegdlError(f"Expected trials x {len(self.channels)} channels x samples, found {self.data.shape}.")
        if len(self.labels) != len(self.data):
            raise EegdlError(f"Found {len(self.data)} trials but {len(self.labels)} labels.")
        if not self.classes:
            object.__setattr__(self, "classes", tuple(sorted(set(self.labels.tolist()) - {""})))

    @classmethod
    def from_array(
        cls,
        data: Any,
        labels: Any = None,
        *,
        sfreq: float,
        channels: Sequence[str] | None = None,
        tmin: float = 0.0,
        **origin: Any,
    ) -> Trials:
        """Wrap an array.

        Parameters
        ----------
        data : array, shape (n_trials, n_channels, n_samples)
            In volts.
        labels : array, shape (n_trials,), optional
            Names or numbers, or one-hot rows. NaN and None mean that a trial has no label.
        sfreq : float
            The sampling rate, in Hz.
        channels : list of str, optional
            By default EEG1, EEG2 and so on.
        tmin : float
            The time of the first sample, in seconds after the cue.
        **origin
            `subject`, `session`, `run` or `block`, as one value or one for each trial. Without `block`, trials that
            share samples become one block.

        Returns
        -------
        Trials
            Their labels are text.

        Raises
        ------
        EegdlError
            If the array has not three axes, or its shape does not fit the labels or the channels.

        Examples
        --------
        >>> import eegdl, numpy as np
        >>> volts = 1e-5 * np.random.default_rng(0).standard_normal((4, 2, 500))
        >>> eegdl.Trials.from_array(volts, ["left", "right"] * 2, sfreq=250, channels=["C3", "C4"], subject="01")
        <Trials: 4 trials (left 2, right 2), 2 channels, 250 Hz, 0 to 2 s>
        """
        array = np.asarray(data, dtype=np.float32)
        if array.ndim != 3:
            raise EegdlError(f"Expected an array of trials x channels x samples, found shape {array.shape}.")
        if channels is None:
            channels = [f"EEG{row + 1}" for row in range(array.shape[1])]
        label_texts = np.full(len(array), "")
        if labels is not None:
            label_texts = as_labels(labels, len(array)).text
        if "block" not in origin:
            origin["block"] = digests.connected_groups(len(array), digests.overlapping_pairs(array))
        return cls(
            data=array,
            labels=label_texts,
            sfreq=float(sfreq),
            channels=tuple(map(str, channels)),
            origin=Origin.of(len(array), **origin),
            tmin=float(tmin),
        )

    def __len__(self) -> int:
        return len(self.data)

    def __repr__(self) -> str:
        return f"<Trials: {self.describe()}>"

    def __getitem__(self, index: Any) -> Trials:
        index = np.atleast_1d(np.arange(len(self))[index])
        return replace(
            self,
            data=_take(self.data, index),
            labels=self.labels[index],
            origin=self.origin[index],
            baseline=None if self.baseline is None else _take(self.baseline, index),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """(n_trials, n_channels, n_samples)."""
        return self.data.shape

    @property
    def window(self) -> tuple[float, float]:
        """The start and stop of a trial, in seconds after the cue."""
        return round(self.tmin, 6), round(self.tmin + self.shape[2] / self.sfreq, 6)

    @property
    def targets(self) -> np.ndarray:
        """Each trial's index into `classes`; -1 where it has no label."""
        targets = np.full(len(self), -1, np.int64)
        for index, name in enumerate(self.classes):
            targets[self.labels == name] = index
        return targets

    def describe(self) -> str:
        """Return one line with the numbers of trials and channels, the rate and the window."""
        counts = ", ".join(f"{name} {np.sum(self.labels == name)}" for name in self.classes) or "unlabelled"
        start, stop = self.window
        return (
            f"{len(self)} trials ({counts}), {len(self.channels)} channels, {self.sfreq:g} Hz, {start:g} to {stop:g} s"
        )

    def marked_bad(self) -> np.ndarray:
        """Return (trials, channels), True where the trial's recording marks the channel as bad."""
        marked = np.zeros(self.shape[:2], bool)
        for bad_lines in set(self.origin.bad.tolist()) - {""}:
            sound_channels = lacking(self.channels, bad_lines.split("\n"))
            marked[self.origin.bad == bad_lines] = ~np.isin(self.channels, sound_channels)
        return marked

    def unmarked(self) -> Trials:
        """Return the trials with no channel marked as bad: one that is asked for in training is used as it is."""
        return replace(self, origin=replace(self.origin, bad=np.full(len(self), "")))

    def with_missing(self, channels: Sequence[str]) -> Trials:
        """Add channels that hold NaN, for a model to fill in."""
        if not channels:
            return self
        nan_channels = np.full((len(self), len(channels), self.shape[2]), np.nan, np.float32)
        bad = np.array(["\n".join([*bad_lines.splitlines(), *channels]) for bad_lines in self.origin.bad.tolist()])
        data = np.concatenate([self.data[:], nan_channels], 1)
        origin = replace(self.origin, bad=bad)
        return replace(self, data=data, channels=(*self.channels, *channels), origin=origin, baseline=None)

    def pick(self, channels: Sequence[str]) -> Trials:
        """Keep some channels.

        Parameters
        ----------
        channels : list of str
            In the order wanted. Letter case does not count, and neither do affixes as in `"EEG C3-Ref"`.

        Returns
        -------
        Trials
            With only those.

        Raises
        ------
        EegdlError
            If one is missing.

        Examples
        --------
        >>> import eegdl
        >>> eegdl.simulate(8).pick(["c4", "C3"]).channels
        ('C4', 'C3')
        """
        if tuple(channels) == self.channels:
            return self
        rows = match_channels(channels, self.channels)
        baseline = None if self.baseline is None else self.baseline[:, rows]
        data = transformed(self.data, ("rows", *rows), lambda samples: samples[:, rows])
        return replace(self, data=data, baseline=baseline, channels=tuple(self.channels[row] for row in rows))

    def crop(self, start: float, stop: float) -> Trials:
        """Keep a part of each trial.

        Parameters
        ----------
        start, stop : float
            In seconds after the cue.

        Returns
        -------
        Trials
            With only those samples.

        Raises
        ------
        EegdlError
            If that lies outside the trials.

        Examples
        --------
        >>> import eegdl
        >>> eegdl.simulate(8).crop(0.5, 2.5).window
        (0.5, 2.5)
        """
        first = round((start - self.tmin) * self.sfreq)
        count = round((stop - start) * self.sfreq)
        if first > 0 and first + count == self.shape[2] + 1:  # both were rounded up
            first -= 1
        if first < 0 or count < 1 or first + count > self.shape[2]:
            raise EegdlError(
                f"The window {start:g} to {stop:g} s lies outside the trials, which span "
                f"{self.window[0]:g} to {self.window[1]:g} s. Choose another --window, or cut longer trials."
            )
        data = transformed(self.data, ("window", first, count), lambda samples: samples[..., first : first + count])
        return replace(self, data=data, tmin=start)

    def view(self, channels: Sequence[str] | None, window: tuple[float, float] | None) -> Trials:
        """Apply `pick` and `crop`. None keeps all channels, or all samples."""
        trials = self.pick(channels or self.channels)
        if window:
            return trials.crop(*window)
        return trials

    def resample(self, sfreq: float) -> Trials:
        """Convert the sampling rate, with a filter against aliasing.

        Parameters
        ----------
        sfreq : float
            The new rate, in Hz.

        Returns
        -------
        Trials
            At that rate, over the same window.

        Examples
        --------
        >>> import eegdl
        >>> eegdl.simulate(8).resample(100).data.shape
        (8, 11, 300)
        """
        if abs(sfreq - self.sfreq) < RATE_TOLERANCE * sfreq:
            return self
        baseline = None if self.baseline is None else resample(self.baseline, self.sfreq, sfreq)
        data = transformed(self.data, ("rate", sfreq), lambda samples: resample(samples, self.sfreq, sfreq))
        return replace(self, data=data, baseline=baseline, sfreq=sfreq)

    def digests(self) -> list[bytes]:
        """Return a hash of each trial's samples."""
        return of_each_trial(self.data, "digest", _digest)

    def fingerprint(self) -> str:
        """Return a hash of the samples, labels and grouping, whatever the files are called."""
        grouping = self.origin.groups("subject", "session", "run").tolist()
        text = repr((self.labels.tolist(), self.channels, self.sfreq, grouping)).encode()
        subjects = self.origin.groups("subject")
        if (self.origin.bids_names != "").any():  # the same runs may belong to other people or sessions
            text += repr((subjects.tolist(), self.origin.groups("subject", "session").tolist())).encode()
        for subject in np.unique(subjects):
            order = self.origin.session_order(np.flatnonzero(subjects == subject))
            if order.differs_from_names:  # the splits then depend on the dates
                text += repr(order.names).encode()
        return hashlib.blake2b(b"".join([text, *self.digests()]), digest_size=_DIGEST_BYTES).hexdigest()


def _digest(trial: np.ndarray) -> bytes:
    return hashlib.blake2b(np.ascontiguousarray(trial).data, digest_size=_DIGEST_BYTES).digest()


def shared(trials: Trials) -> Trials:
    """Return the same trials in a form of which parts are taken without a copy.

    Their `data` can only be indexed and iterated over.
    """
    if isinstance(trials.data, SharedSamples):
        return trials
    places: dict[int, tuple[SessionSamples, int]] = {}
    for index in trials.origin.sessions():
        session = SessionSamples(_take(trials.data, index))
        for row, number in enumerate(index.tolist()):
            places[number] = (session, row)
    samples = SharedSamples([places[number] for number in range(len(trials))], trials.shape[1:])
    return replace(trials, data=cast(np.ndarray, samples))


def concatenate(parts: Sequence[Trials]) -> Trials:
    """Join trials that have the same channels, rate and window."""
    first = parts[0]
    if len(parts) == 1:
        return first
    for part in parts:
        has_same_shape = part.channels == first.channels and part.shape[2] == first.shape[2]
        if not has_same_shape or abs(part.sfreq - first.sfreq) > _JOINEDRATE_TOLERANCE:
            raise EegdlError(f"Cannot join {first.describe()} with {part.describe()}.")
    data = _join_arrays([part.data for part in parts])
    baselines = [part.baseline for part in parts if part.baseline is not None]
    baseline = None
    if len(baselines) == len(parts):
        baseline = _join_arrays(baselines)
    return replace(
        first,
        data=data,
        labels=np.concatenate([part.labels for part in parts]),
        origin=_join_origins([part.origin for part in parts]),
        classes=_each_once(part.classes for part in parts),
        baseline=baseline,
        notes=_each_once(part.notes for part in parts),
    )


def _each_once(sequences: Iterable[Sequence[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(chain.from_iterable(sequences)))


def _join_origins(origins: Sequence[Origin]) -> Origin:
    """Join origins. Arrays name no file, so the blocks of each are numbered on from those before."""
    renumbered = []
    n_trials_before = 0
    for origin in origins:
        has_no_file = origin.file == ""
        blocks = np.where(has_no_file, origin.groups("block") + n_trials_before, origin.block)
        renumbered.append(replace(origin, block=blocks))
        n_trials_before += len(origin.block)
    columns = {}
    for column in fields(Origin):
        columns[column.name] = np.concatenate([getattr(origin, column.name) for origin in renumbered])
    return Origin(**columns)


def _join_arrays(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate along the first axis, within the memory budget."""
    joined = allocate((sum(map(len, arrays)), *arrays[0].shape[1:]))
    start = 0
    for array in arrays:
        joined[start : start + len(array)] = array
        start += len(array)
        release_pages()
    return joined


def _take(array: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return the trials at `index`. Shared samples and consecutive trials are not copied."""
    if isinstance(array, SharedSamples):
        return array.take(index)
    is_consecutive = len(index) > 0 and np.array_equal(index, np.arange(index[0], index[0] + len(index)))
    if is_consecutive:
        return array[index[0] : index[-1] + 1]
    taken = allocate((len(index), *array.shape[1:]))
    return np.take(array, index, axis=0, out=taken, mode="clip")  # the default mode would copy through a buffer
