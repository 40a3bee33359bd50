"""Defines what every voter must do, and what its fit reports."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from torch import Tensor, nn

from eegdl.voters.inputs import Cut
from eegdl.voters.training_set import TrainingSet


@dataclass(frozen=True)
class FitReport:
    """What a fit found, for the report alone. Its JSON is `findings.json`.

    history: a row for each epoch of the first networks' training.
    information: CSP's information for each pair of regularisers.
    bands: the learnable band edges, before and after training.
    quality: the quality of the pool's trials, and its threshold.
    selected: the electrodes and bands that a search chose.
    rank: that of the aligned trials' covariance, in the first band.
    n_trials: all that the model has learnt from, a pool's and a start model's included.
    """

    history: list[dict[str, float]] | None = None
    information: dict[str, Any] | None = None
    bands: dict[str, Any] | None = None
    quality: dict[str, Any] | None = None
    selected: dict[str, Any] | None = None
    rank: int | None = None
    n_trials: int | None = None

    def to_json(self) -> dict[str, Any]:
        """Return the fields that are set."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "FitReport":
        return cls(**{field.name: content.get(field.name) for field in fields(cls)})

    def __or__(self, later: "FitReport") -> "FitReport":
        """Merge two reports. Where both set a field, `later` wins."""
        return replace(self, **later.to_json())


class Voter(nn.Module):
    """Maps aligned trials (trials, bands, channels, samples) to probabilities (trials, classes).

    share: its weight in the vote as the settings give it, which `weigh` may scale.
    """

    unfiltered = False  # whether it takes the signal without the filter bank, as one band
    cut = Cut()  # the part of its input that it sees
    updates = False  # whether it learns from further trials, by `update`

    def __init__(self, share: float = 1.0) -> None:
        super().__init__()
        self.share = share

    def visible_part(self, data: TrainingSet) -> TrainingSet:
        """Return the training set as this voter sees it."""
        if self.unfiltered:
            data = data.without_filters()
        return data.cropped(self.cut)

    def weigh(self, n_trials: int) -> float:
        """Return this voter's weight in the vote, after learning from so many trials."""
        return self.share

    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        """Learn, from the present weights if `warm`."""
        raise NotImplementedError

    def update(self, x: Tensor, targets: Tensor, n_fitted: int) -> None:
        """Take in a few further aligned trials, quickly, after a fit on `n_fitted` trials."""

    def update_state(self) -> dict[str, Tensor]:
        """Return what further updates need to know of those so far, beyond the weights."""
        return {}

    def load_update_state(self, state: Mapping[str, Tensor]) -> None:
        """Go on from what `update_state` gave."""

    def why_not_exportable(self) -> str | None:
        """Return the reason, to be shown to the user, or None if it can be exported."""
        return None
