"""What all voters must do."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from torch import Tensor, nn

from eegdl.voters.inputs import Cut
from eegdl.voters.training_set import TrainingSet


@dataclass(frozen=True)
class FitReport:
    """What a fit found, for the report alone. Its JSON is `findings.json`."""

    history: list[dict[str, float]] | None = None
    information: dict[str, Any] | None = None
    bands: dict[str, Any] | None = None
    quality: dict[str, Any] | None = None
    selected: dict[str, Any] | None = None
    rank: int | None = None
    n_trials: int | None = None

    def to_json(self) -> dict[str, Any]:
        return {part.name: value for part in fields(self) if (value := getattr(self, part.name)) is not None}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "FitReport":
        return cls(**{part.name: content.get(part.name) for part in fields(cls)})

    def __or__(self, later: "FitReport") -> "FitReport":
        return replace(self, **later.to_json())


class Voter(nn.Module):
    """Maps aligned trials to probabilities (trials, classes)."""

    unfiltered = False  # takes the signal without the filter bank, as one band
    cut = Cut()  # the part of its input that it sees
    updates = False  # has `update`

    def __init__(self, share: float = 1.0) -> None:
        super().__init__()
        self.share = share

    def part_of(self, data: TrainingSet) -> TrainingSet:
        return (data.without_filters() if self.unfiltered else data).part(self.cut)

    def weigh(self, n_trials: int) -> float:
        """Return this voter's weight in the vote, after learning from so many trials."""
        return self.share

    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        """Learn, from the present weights if `warm`."""
        raise NotImplementedError

    def update(self, x: Tensor, targets: Tensor, n_fitted: int) -> None:
        """Take in a few further trials, quickly, after a fit on so many."""

    def update_state(self) -> dict[str, Tensor]:
        """What further updates need to know of those so far, beyond the weights."""
        return {}

    def load_update_state(self, state: Mapping[str, Tensor]) -> None:
        """Go on from what `update_state` gave."""

    def why_not_exportable(self) -> str | None:
        return None
