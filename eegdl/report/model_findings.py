"""Computes what the report shows of the tested model itself, as plain values.

Both findings take a bounded number of trials, so that they stay a small part of a run's time.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from eegdl.data.trials import Trials
from eegdl.decoder.inspection import embed
from eegdl.decoder.model import Model
from eegdl.decoder.sensitivity import Explainer, keeping_random_state, voter_weights
from eegdl.decoder.signal_parts import by_band, regions
from eegdl.errors import EegdlError
from eegdl.voters.network import NetworkVoter

_MOST_TRIALS = 48
_MOST_SESSIONS = 3  # each needs enough trials for its alignment
_MOST_SIGNALS = 1024  # trials times channels
_FEWEST_TRIALS = 4

# For voters that predict again for each part of the signal
_MOST_PREDICTIONS = 200
_FEWEST_SCALED_TRIALS = 2

_MOST_SUBJECTS = 12
_MOST_EMBEDDED_TRIALS = 200
_MOST_EMBEDDED_SIGNALS = 4096  # trials times channels


def _some_of(trials: Trials, index: np.ndarray, count: int) -> Trials:
    """Return up to `count` of the trials at `index`, in their order. Even steps might meet only one class."""
    if count >= len(index):
        return trials[index]
    chosen = np.random.default_rng(0).choice(index, count, replace=False)
    return replace(trials[np.sort(chosen)], novelty=min(1.0, trials.novelty * len(index) / count))


def _rounded(values: np.ndarray) -> list[Any]:
    """Return them as lists, to about four digits of the largest."""
    largest = np.abs(values).max() or 1.0
    return list(values.round(3 - int(np.floor(np.log10(largest)))).tolist())


def sensitivity_maps(model: Model, test: Trials) -> dict[str, Any]:
    """Return `sensitivity` of `findings.json`: each class's mean slopes (bands, channels), in some test trials."""
    signal = model.info.signal
    first_sessions = np.sort(np.concatenate(test.origin.sessions()[:_MOST_SESSIONS]))
    n_trials = int(np.clip(_MOST_SIGNALS // len(signal.channels), _FEWEST_TRIALS, _MOST_TRIALS))
    explainer = Explainer(model, None, [_some_of(test, first_sessions, n_trials)], None, model.info.fills, n_trials)
    names, bands = by_band(signal, *explainer.hertz)
    groups = [[channel] for channel in range(len(signal.channels))]
    if explainer.scaled:
        groups = regions(signal.channels)
        predictions_per_trial = explainer.predictions_per_part() * len(groups) * len(bands)
        n_trials = max(_FEWEST_SCALED_TRIALS, _MOST_PREDICTIONS // predictions_per_trial)
    (sensitivity,) = explainer.measure([bands], n_trials, groups)
    maps = _rounded(sensitivity.slopes.mean(0).swapaxes(1, 2))
    return {
        "channels": list(signal.channels),
        "bands": names,
        "classes": dict(zip(signal.classes, maps, strict=True)),
        "n_trials": len(sensitivity.slopes),
        "is_grouped": len(groups) < len(signal.channels),
    }


def _principal_components(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (trials, 2), the features on their first two components, and those two's shares of the variance."""
    centred = features - features.mean(0, dtype=float)
    variances, directions = np.linalg.eigh(centred @ centred.T)
    first_two = variances[:-3:-1].clip(min=0)
    return directions[:, :-3:-1] * np.sqrt(first_two), first_two / (variances.sum() or 1.0)


def embeddings(model: Model, training: Trials, test: Trials) -> dict[str, Any] | None:
    """Return `embeddings` of `findings.json`, for the network with the most weight in the vote.

    It is None without a network, or with one person.
    """
    weights = voter_weights(model, None)
    networks = [name for name in weights if isinstance(model.ensemble.members[name], NetworkVoter)]
    test_subjects = list(dict.fromkeys(test.origin.subject.tolist()))[: _MOST_SUBJECTS // 2]
    subjects = list(dict.fromkeys([*test_subjects, *training.origin.subject.tolist()]))[:_MOST_SUBJECTS]
    if not networks or len(set(subjects) - {""}) < 2:
        return None
    voter = max(networks, key=weights.__getitem__)

    groups = [
        (trials, np.flatnonzero((trials.origin.subject == subject) & (trials.labels != "")))
        for trials in (training, test)
        for subject in subjects
    ]
    groups = [(trials, index) for trials, index in groups if len(index)]
    n_in_all = min(_MOST_EMBEDDED_TRIALS, _MOST_EMBEDDED_SIGNALS // len(model.info.signal.channels))
    features = []
    columns: dict[str, list[Any]] = {"classes": [], "subjects": [], "is_test": []}
    for trials, index in groups:
        shown = _some_of(trials, index, max(_FEWEST_TRIALS, n_in_all // len(groups)))
        with keeping_random_state(model):
            of_group = embed(model, voter, None, shown, None, model.info.fills)
        is_answered = np.isfinite(of_group).all(1)
        features += list(of_group[is_answered])
        columns["classes"] += shown.labels[is_answered].tolist()
        columns["subjects"] += shown.origin.subject[is_answered].tolist()
        columns["is_test"] += [trials is test] * is_answered.sum()
    if len(features) < _FEWEST_TRIALS:
        raise EegdlError("Too few labelled trials reach the network.")
    points, variance = _principal_components(np.array(features))
    return {"voter": voter, "points": _rounded(points), "variance": _rounded(variance), **columns}
