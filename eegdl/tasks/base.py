"""States what a task must do, so that one loop can run any."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from eegdl.config.schema import Commands, Config, Data, Protocol
from eegdl.data.checks.seen import Seen
from eegdl.data.opening.dataset import Dataset
from eegdl.data.options import ReadOptions
from eegdl.data.pool import Pool
from eegdl.data.recording import Recording
from eegdl.data.trials import Trials, shared
from eegdl.decoder.fitting import Fit
from eegdl.decoder.model import Model
from eegdl.layers import FilterBank, SpatialFilter
from eegdl.metrics.comparisons import Hits
from eegdl.metrics.results import Evaluation
from eegdl.online.info import ModelInfo
from eegdl.voters.network import NetworkVoter

AnySplit = Any  # each task has its own kind, with a `name`, a `train` side and a `test` side
Prediction = Any  # what one model gives on one split's test side, in the task's own form


@dataclass(frozen=True)
class Reading:
    """What one model asks of the data.

    is_scored: False for `Decoder.fit`, which only fits.
    rates_pool: the pool's quality is rated, which needs the rest before each cue.
    init: the info of the model to start from. Its channels, window and events hold where `data` names none.
    fine_tunes: that model's weights are taken too, and with them its classes and the trials that it has seen.
    fills: the model will fill in failed electrodes.
    """

    data: Data
    commands: Commands | None = None
    needs_labels: bool = True
    is_scored: bool = True
    rates_pool: bool = False
    init: ModelInfo | None = None
    fine_tunes: bool = False
    fills: bool = True

    @property
    def known(self) -> Seen | None:
        """The trials that the model being fine-tuned has seen, which must never be tested on."""
        if self.init and self.fine_tunes:
            return self.init.seen
        return None

    @property
    def inherited_classes(self) -> tuple[str, ...]:
        """The classes of the model being fine-tuned."""
        if self.init and self.fine_tunes:
            return self.init.signal.classes
        return ()

    def with_window(self, window: tuple[float, float]) -> Self:
        return replace(self, data=self.data.model_copy(update={"window": window}))

    @property
    def wanted_channels(self) -> Sequence[str] | None:
        """The channels of the model to start from."""
        if self.init is None:
            return None
        return self.init.signal.channels

    def options(self) -> ReadOptions:
        options = replace(self.data.read_options(), fills=self.fills)
        if self.init is None:
            return options
        return replace(options, events=options.events or self.init.events)


@dataclass(frozen=True)
class Scheme:
    """The splits that are tested, with the protocol's name and, in words, what is tested on."""

    splits: Sequence[AnySplit] = ()
    protocol: str = "none"
    tested_on: str = "nothing"


@dataclass(frozen=True)
class Fold:
    """All that one fit and its test need, so that another process can run them."""

    fit: Fit


class Cost(NamedTuple):
    """What one fit took. seconds: on the clock; folds that train at once share their time equally."""

    seconds: float
    parameters: int


def count_parameters(model: Model) -> int:
    """Return the number of weights in the model's networks. A layer of eegdl's own counts only if it is trained."""
    networks = [voter for voter in model.ensemble.members.values() if isinstance(voter, NetworkVoter)]
    weights = {weight for network in networks for weight in network.parameters()}
    for layer in model.ensemble.modules():
        if isinstance(layer, FilterBank | SpatialFilter):
            weights -= {weight for weight in layer.parameters() if not weight.requires_grad}
    return sum(weight.numel() for weight in weights)


@dataclass(frozen=True)
class Fitted:
    """The result of one fold.

    model: None where a worker keeps it.
    prediction: None if the fold has no test side.
    history: of its first networks' training; a worker gives it in the model's place.
    """

    model: Model | None
    prediction: Prediction | None
    history: list[dict[str, float]] | None = None
    cost: Cost | None = None


@dataclass(frozen=True)
class Scored:
    """One model's results on all its tested splits.

    table: the text of the task's CSV file. remarks: on electrodes that failed on the test side.
    """

    evaluation: Evaluation
    hits: Hits
    table: str
    remarks: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Task(ABC):
    """One model's examples, cut with its own channels and window, and the way to split, fit and score them.

    trials: the labelled trials or windows of DATA. test: those of `--test`.
    recordings: those that `trials` were cut from. remarks: what reading has to tell the user.
    """

    trials: Trials
    test: Trials | None = None
    pool: Pool | None = None
    recordings: Sequence[Recording] = ()
    remarks: Sequence[str] = ()

    table_name: ClassVar[str]  # of the CSV file in a run folder
    fold_suffix: ClassVar[str]  # of the file that holds one prediction

    @cached_property
    def shared(self) -> Trials:
        """`trials` as fits take them: without the rest before each cue, and without a copy for each fold."""
        return shared(replace(self.trials, baseline=None))

    @classmethod
    @abstractmethod
    def read(cls, dataset: Dataset, readings: Sequence[Reading]) -> Sequence[Self]:
        """Return a task for each reading. One scheme of splits serves them all."""

    @abstractmethod
    def describe(self) -> str:
        """Describe the training data in one line."""

    def describe_people(self) -> str:
        """Say in a sentence how many people and sessions were found."""
        found = f"Found {self.trials.origin.describe_people()}"
        if self.test is not None:
            found += f", and to test on, {self.test.origin.describe_people()}"
        return f"{found}."

    @abstractmethod
    def hold_out(self, seed: int, known: Seen | None) -> Scheme:
        """Return one split that tests on the test files, or else on a part of the data; none if that cannot be done.

        known: the trials that the model to start from has seen. They are never tested on.
        """

    @abstractmethod
    def cross_validation(self, settings: Protocol, seed: int) -> Scheme: ...

    def scheme_to_evaluate(self, settings: Protocol, seed: int) -> Scheme:
        """Return the one split that tests on the test files, or without any, the protocol's splits."""
        if self.test is None:
            return self.cross_validation(settings, seed)
        return self.hold_out(seed, known=None)

    @abstractmethod
    def whole(self) -> AnySplit:
        """Return the split that trains on all the data, and has no test side."""

    @abstractmethod
    def train_index(self, split: AnySplit) -> np.ndarray:
        """Return the indices of the `trials` that a model of this split learns from."""

    @abstractmethod
    def test_side(self, split: AnySplit) -> Trials | None:
        """Return the trials or windows that this split tests on; None if it has no test side."""

    @abstractmethod
    def announce(self, model: str, split: AnySplit) -> str:
        """Return a line for the user that says what is about to be trained."""

    @abstractmethod
    def fold(self, split: AnySplit, fit: Fit, travels: bool) -> Fold:
        """Add to `fit` what the test of `split` needs.

        travels: the fold goes to another process, which may not see our files.
        """

    @staticmethod
    @abstractmethod
    def run(folds: Sequence[Any]) -> list[Fitted]:
        """Fit a model for each of its folds, and predict their test sides."""

    @staticmethod
    @abstractmethod
    def save(prediction: Prediction, path: Path) -> None:
        """Store one fold's prediction, so that a run that is resumed can `load` it."""

    @abstractmethod
    def load(self, path: Path) -> Prediction: ...

    @abstractmethod
    def score(
        self, scheme: Scheme, predictions: Sequence[Prediction], config: Config, init: ModelInfo | None = None
    ) -> Scored:
        """Score `predictions`, of which there is one for each split of `scheme`."""

    def with_checks(self, scored: Scored, scheme: Scheme, config: Config) -> Evaluation:
        """Return the evaluation with the checks that may explain its score away."""
        return scored.evaluation

    def timing_check(self, split: AnySplit) -> dict[str, Any] | None:
        """Find when, around the cue, the training side's classes can be told apart."""
        return None

    def fingerprints(self, with_pool: bool = True) -> list[str | None]:
        """Return the digests of the training trials, the test trials and the pool; None for each that is absent."""
        test_digest = None
        if self.test is not None:
            test_digest = self.test.fingerprint()
        pool_digest = None
        if self.pool and with_pool:
            pool_digest = self.pool.shared.fingerprint()
        return [self.shared.fingerprint(), test_digest, pool_digest]
