"""Defines an experiment: all that will be trained and tested, decided before any of it runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from eegdl.cleaning.cleaned import Cleaned
from eegdl.config.schema import Config
from eegdl.config.voters import AnyVoter
from eegdl.data.opening.dataset import Dataset
from eegdl.decoder.aligning import SessionCache
from eegdl.decoder.checks import usable
from eegdl.decoder.fitting import Fit, clean_as_a_fit
from eegdl.decoder.identity import Identity
from eegdl.decoder.model import Model
from eegdl.decoder.spec import ModelSpec, PoolUse, specify
from eegdl.errors import quietly
from eegdl.tasks.base import AnySplit, Reading, Scheme, Task
from eegdl.tasks.unlabelled import Unlabelled
from eegdl.voters.unused import OwnNetworks

Command = Literal["train", "evaluate", "tune", "fit"]  # `fit` is `Decoder.fit`


def most_subjects(task: Task, splits: Sequence[AnySplit]) -> int:
    """Return the most subjects that a model of any of these splits learns from."""
    subjects = task.trials.origin.subject
    return max(len(np.unique(subjects[task.train_index(split)])) for split in splits)


def most_trials(task: Task, splits: Sequence[AnySplit]) -> int:
    """Return the size of the largest training set of these splits."""
    return max(len(task.train_index(split)) for split in splits)


@dataclass(frozen=True)
class Entry:
    """One model of an experiment: how it is trained, and its own examples, which `reading` gave.

    idle_voters: those that take no part with these data, but would with a pool, or with other classes or electrodes.
    own_networks: untrained, those with training code of their own.
    unlabelled: None unless a training step of those gets such trials.
    """

    spec: ModelSpec
    task: Task
    reading: Reading
    idle_voters: Mapping[str, AnyVoter] = field(default_factory=dict)
    own_networks: OwnNetworks = field(default_factory=dict)
    unlabelled: Unlabelled | None = None

    @property
    def uses_pool(self) -> bool:
        return self.spec.pool_use is not PoolUse.NONE

    @property
    def config(self) -> Config:
        """Its settings as they run. They name no pool that it does not use."""
        config = self.spec.config
        if self.uses_pool:
            return config
        return config.replacing(data=config.data.model_copy(update={"pool": []}))

    def noting_idle(self, asked: Config) -> "Entry":
        """Return this entry with `idle_voters`: those that have a weight in `asked`, but take no part."""
        active = self.spec.config.voters
        idle = {name: voter for name, voter in asked.voters.items() if voter.weight and name not in active}
        return replace(self, idle_voters=idle)

    def fit_for(self, split: AnySplit, init: Model | None) -> Fit:
        """Return the fit on a split's training side, with as much of the pool as that split allows."""
        train = self.task.shared[self.task.train_index(split)]
        pool = None
        if self.uses_pool and self.task.pool:
            pool = self.task.pool.for_fit(train, self.task.test_side(split))
        unlabelled = None
        if self.unlabelled is not None:
            unlabelled = self.unlabelled.for_fit(train, self.task.test_side(split))
        return Fit(self.spec, train, pool, init, unlabelled=unlabelled)

    def unlabelled_fingerprints(self) -> list[str]:
        return [] if self.unlabelled is None else [self.unlabelled.fingerprint(self.task.trials)]


@dataclass(frozen=True)
class Experiment:
    """`train` is one split and a final fit, `evaluate` many splits, and `Decoder.fit` the final fit alone.

    asked: the first model's config as it was requested, with the others as its rivals.
    scheme: the splits on which every model is tested.
    final: the split whose model is kept. With test files, it is the one that is tested.
    init: the model that every fit starts from.
    decisions, warnings: what `resolve` has found, for the record.
    sessions: those that have been aligned, for all its fits and those of its variants.
    """

    command: Command
    asked: Config
    dataset: Dataset
    models: Mapping[str, Entry]
    scheme: Scheme
    final: AnySplit | None = None
    init: Model | None = None
    decisions: Sequence[str] = ()
    warnings: Sequence[str] = ()
    sessions: SessionCache = field(default_factory=SessionCache)

    @property
    def first(self) -> Entry:
        return next(iter(self.models.values()))

    def cleaned(self, entry: Entry) -> Cleaned:
        """Return all of a model's trials, cleaned as a fit on them all would take them."""
        with quietly():
            trials = usable(entry.task.shared, entry.spec.config)
            return clean_as_a_fit(entry.spec.config, trials, self.init, self.sessions)

    @property
    def splits(self) -> list[AnySplit]:
        """All that get a model: those that are tested, and then the final one."""
        splits = list(self.scheme.splits)
        if self.final is not None and self.final not in splits:
            splits.append(self.final)
        return splits

    def config_of(self, name: str) -> Config:
        """Return the config that repeats one model's part of the run."""
        config = self.models[name].config
        if self.command != "evaluate":
            return config
        return config.replacing(evaluation=self.asked.evaluation.model_copy(update={"rivals": []}))

    @property
    def config(self) -> Config:
        """The config that repeats the run. A study's is the one asked for, since it decides anew for each trial."""
        if self.command == "tune":
            return self.asked
        first, *rivals = map(self.config_of, self.models)
        stored = [rival.model_dump(mode="json") for rival in rivals]
        return first.replacing(evaluation=first.evaluation.model_copy(update={"rivals": stored}))

    def identity(self) -> Identity:
        fingerprints = []
        for entry in self.models.values():
            fingerprints += entry.task.fingerprints(entry.uses_pool)
            fingerprints += entry.unlabelled_fingerprints()
        return Identity.of(self.config, fingerprints, self.init)

    def variant(self, config: Config, task: Task, scheme: Scheme, final: AnySplit | None = None) -> "Experiment":
        """Return the experiment of another model on examples that are already read and checked, as a study needs."""
        splits = list(scheme.splits)
        if final is not None:
            splits.append(final)
        spec = specify(config, task.trials.channels, most_subjects(task, splits), task.pool is not None)
        entry = Entry(spec, task, self.first.reading, unlabelled=self.first.unlabelled)
        return replace(self, command="train", asked=config, models={config.model: entry}, scheme=scheme, final=final)
