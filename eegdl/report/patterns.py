"""Computes the scalp patterns that the report shows, as plain values."""

from typing import Any

import numpy as np
import torch

from eegdl.data.trials import Trials
from eegdl.decoder.model import Model
from eegdl.functional.csp import select_csp
from eegdl.online.alignment import mean_covariance, on_host, whitener
from eegdl.report.changes import is_typical, trials_to_show

_LOWEST_HZ = 7
_BATCH_TRIALS = 16
_MEAN_SHRINKAGE = 0.01
_CSP_SHRINKAGE = 0.1


def _shown_band(spans: list[tuple[float, float]]) -> int:
    """Return the index of the first band that starts at 7 Hz or higher, or else 0."""
    for index, (low, _) in enumerate(spans):
        if low >= _LOWEST_HZ:
            return index
    return 0


def _covariances(model: Model, trials: Trials, band: int) -> np.ndarray:
    """Return each trial's covariance in one of the model's bands, (n_trials, n_channels, n_channels)."""
    batches = []
    for start in range(0, len(trials), _BATCH_TRIALS):
        filtered = model.filter(trials.data[start : start + _BATCH_TRIALS])
        batches.append(on_host(model.covariances(filtered))[:, band])
    return np.concatenate(batches)


def spatial_patterns(model: Model, trials: Trials) -> dict[str, Any]:
    """Return `patterns` of `findings.json`: for each class, the scalp pattern of the CSP source that it weakens most.

    A filter's weights also serve to cancel noise, whereas its pattern shows the source:

        pattern = C W' f

    C is the mean covariance, W' the transpose of the rows of its whitener that the model keeps, and f the CSP filter
    of the whitened trials. Each pattern is scaled so that its weight of the largest magnitude is 1. The band is the
    model's first from 7 Hz up.
    """
    trials = model.info.signal.shape(trials_to_show(trials))
    spans = model.config.filterbank.spans
    band = _shown_band(spans)
    covariances = _covariances(model, trials, band)
    total_power = covariances.trace(axis1=1, axis2=2)
    is_shown = is_typical(total_power[:, None])
    covariances = covariances[is_shown]
    trials = trials[is_shown]

    mean = mean_covariance(covariances, _MEAN_SHRINKAGE)
    kept_rows = model.ensemble.preprocessor.rows.cpu().numpy()
    whitening = whitener(mean)[kept_rows]
    whitened = torch.tensor(whitening @ covariances @ whitening.T)[:, None]  # as one band
    patterns = {}
    for name in trials.classes:
        if name not in trials.labels:
            continue
        is_of_class = torch.tensor(trials.labels == name).long()
        filters, _ = select_csp(whitened, is_of_class, n_classes=2, gammas=(_CSP_SHRINKAGE,), n_filters=1)
        pattern = mean @ whitening.T @ filters[0, 0].numpy()
        peak = pattern[np.abs(pattern).argmax()]
        patterns[name] = (pattern / peak).round(3).tolist()
    return {"channels": list(trials.channels), "band": spans[band], "classes": patterns}
