"""The scalp patterns that the report shows, as plain values."""

from typing import Any

import numpy as np
import torch

from eegdl.data.trials import Trials
from eegdl.decoder.model import Model
from eegdl.functional.csp import select_csp
from eegdl.online.alignment import mean_covariance, on_host, whitener
from eegdl.report.changes import is_typical, some_of


def spatial_patterns(model: Model, trials: Trials) -> dict[str, Any]:
    """For each class, the scalp pattern of the CSP source that it weakens most, in the model's first band above 7 Hz.

    A filter's weights also serve to cancel noise; its pattern, the covariance times the filter, shows the source.
    """
    trials = model.info.signal.shape(some_of(trials))
    spans = model.config.filterbank.spans
    band = next((i for i, (low, _) in enumerate(spans) if low >= 7), 0)
    covariances = np.concatenate(
        [on_host(model.covariances(model.filter(trials.data[i : i + 16])))[:, band] for i in range(0, len(trials), 16)]
    )
    is_shown = is_typical(covariances.trace(axis1=1, axis2=2)[:, None])
    covariances = covariances[is_shown]
    trials = trials[is_shown]
    mean = mean_covariance(covariances, 0.01)
    white = whitener(mean)[model.ensemble.preprocessor.rows.cpu().numpy()]
    aligned = torch.tensor(white @ covariances @ white.T)[:, None]
    patterns = {}
    for name in dict.fromkeys(label for label in trials.classes if label in trials.labels):
        filters, _ = select_csp(aligned, torch.tensor(trials.labels == name).long(), 2, gammas=(0.1,), n_filters=1)
        pattern = mean @ white.T @ filters[0, 0].numpy()
        patterns[name] = (pattern / pattern[np.abs(pattern).argmax()]).round(3).tolist()
    return {"channels": list(trials.channels), "band": spans[band], "classes": patterns}
