"""Defines and validates every setting of a decoder."""

import re
from collections.abc import Collection
from datetime import date
from itertools import combinations
from typing import Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeInt,
    PositiveFloat,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from eegdl.config.base import Settings, Share, Span
from eegdl.config.training import SHARED_TRAINING_KEYS, ClassWeights, Training
from eegdl.config.voters import AnyVoter, Covariance, Network, with_default_options
from eegdl.data.options import ReadOptions
from eegdl.data.preprocessing.nuisance import MAINS, SWAY

AlignMode = Literal["none", "online", "session"]
UNLABELLED_TEST = "test"  # as `data.unlabelled`, it stands for each fit's test trials
_LEAST_RATE_FACTOR = 2.05  # times the highest band edge: a little over the Nyquist rate


def _first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    location = " ".join(map(str, problem["loc"]))
    return f"{location}: {problem['msg']}"


def _require_bands(voter_name: str, bands: list[int], n_bands: int) -> None:
    if max(bands) >= n_bands:
        raise ValueError(
            f"the voters use band {max(bands)} (from 0), but only {n_bands} are there: set the bands of "
            f"voters.{voter_name} to match filterbank.bands"
        )


class Data(Settings):
    """Which recordings are read, and how trials are cut from them."""

    files: list[str] = Field(default=[], description="DATA")
    test: list[str] = Field(default=[], description="`--test`")
    pool: list[str] = Field(default=[], description="`--pool`")
    unlabelled: list[str] = Field(default=[], description="`--unlabelled`")
    init: str | None = Field(default=None, description="`--init`")
    events: dict[str, str] | None = Field(default=None, description="`--events`")
    classes: list[str] | None = Field(default=None, description="`--classes`")
    window: Span | None = Field(default=None, description="`--window`")
    channels: list[str] | None = Field(default=None, min_length=1, description="`--channels`")
    sfreq: float | None = Field(default=None, gt=0, description="`--sfreq`")
    unit: str | None = Field(default=None, description="`--unit`")
    labels: str | None = Field(default=None, description="`--labels`")
    axes: str | None = Field(default=None, description="`--axes`")
    names: str | None = Field(default=None, min_length=1, description="`--names`")
    keep_rejected: bool = Field(default=False, description="keep the trials that a GDF file marks as rejected")
    fill_missing: bool = Field(default=False, description="`--fill-missing`")
    keep_namesakes: bool = Field(
        default=False, description="keep the pool's subjects who have a tested subject's name, as they are other people"
    )

    def read_options(self) -> ReadOptions:
        return ReadOptions(
            events=self.events,
            classes=self.classes,
            window=self.window,
            channels=self.channels,
            sfreq=self.sfreq,
            unit=self.unit,
            labels=self.labels,
            axes=self.axes,
            names=self.names,
            keep_rejected=self.keep_rejected,
            fill_missing=self.fill_missing,
        )

    @field_validator("files", "test", "pool", "unlabelled", mode="before")
    @classmethod
    def _null_is_an_empty_list(cls, sources: Any) -> Any:
        return [] if sources is None else sources

    def of_the_model(self) -> "Data":
        """Return what a model keeps: the part of any trials that it learns from, and none of the user's paths."""
        return Data(classes=self.classes, window=self.window, channels=self.channels)


class Filters(Settings):
    """The filter bank. Each of its outputs is one band, or the sum of several."""

    bands: list[Span] = Field(default=[(8, 30)], min_length=1, max_length=64, description="band edges in Hz")
    seconds: float = Field(default=0.5, gt=0, le=10, description="length of the FIR kernels")
    rate: float | None = Field(
        default=62, gt=0, description="decimate to no less than this rate; unset keeps every sample"
    )
    sums: Literal["pairs"] | list[list[NonNegativeInt]] | None = Field(
        default=None, description="groups of bands (from 0) to add up, or `pairs` for every pair"
    )

    @property
    def groups(self) -> list[list[int]]:
        """The bands that make up each output."""
        if self.sums == "pairs":
            return [list(pair) for pair in combinations(range(len(self.bands)), 2)]
        return self.sums or [[band] for band in range(len(self.bands))]

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The lowest and highest frequency of each output, in Hz."""
        spans = []
        for group in self.groups:
            edges = [self.bands[band] for band in group]
            spans.append((min(low for low, _ in edges), max(high for _, high in edges)))
        return spans

    def stride(self, sfreq: float) -> int:
        """Return the largest factor to decimate by that keeps `rate`, and the highest band under Nyquist's limit."""
        if self.rate is None:
            return 1
        highest_hz = max(high for _, high in self.bands)
        least_rate = max(self.rate, _LEAST_RATE_FACTOR * highest_hz)
        return max(1, int(sfreq / least_rate))

    @model_validator(mode="after")
    def _sums_exist(self) -> Self:
        if not self.groups or any(not group or max(group) >= len(self.bands) for group in self.groups):
            raise ValueError(f"sums must name bands from 0 to {len(self.bands) - 1}")
        return self


class Cleaning(Settings):
    """What is done about sway, hum, failed electrodes and huge trials."""

    sway: float | None = Field(
        default=SWAY, gt=0, le=2, description="remove waves under this many Hz, unless a band starts lower"
    )
    mains: list[PositiveFloat] = Field(
        default=list(MAINS), max_length=8, description="remove hum at these frequencies, where they lie in no band"
    )
    fill: float | None = Field(
        default=0.34,
        ge=0,
        le=0.75,
        description="fill in failed electrodes, up to this share; unset, none is looked for",
    )
    outlier: float | None = Field(
        default=5, gt=1, description="do not train on trials of over so many times the usual amplitude"
    )

    @property
    def is_screening(self) -> bool:
        """Whether training trials are looked at one by one."""
        return self.fill is not None or self.outlier is not None


class Align(Settings):
    """How each session is whitened by its mean covariance, the reference."""

    mode: AlignMode = Field(default="online", description="`--align`")
    shrinkage: float = Field(
        default=0.01, ge=1e-5, le=1, description="of the reference; 1 only rescales, leaving channels unmixed"
    )


class Csp(Settings):
    """Regularised common spatial patterns, for the voters that have spatial filters."""

    filters: int = Field(default=4, ge=1, le=256, description="filters for each band and class")
    most_rows: int | None = Field(
        default=None, ge=1, description="fewer filters for each class, to stay within this in a band"
    )
    betas: list[Share] = Field(
        default=[0, 0.1, 0.2, 0.3, 0.4], min_length=1, description="weights of the pool to choose from"
    )
    gammas: list[Share] = Field(default=[0, 0.1, 0.2, 0.3], min_length=1, description="shrinkages to choose from")
    quality: float | None = Field(default=None, description="use only pool trials whose fuzzy quality is above this")


class Select(Settings):
    """The search for the best electrodes and bands."""

    channels: int | None = Field(default=None, ge=1, description="keep the best N electrodes")
    bands: int | None = Field(default=None, ge=1, description="keep the best N outputs of the filter bank")
    optimizer: str = Field(default="bga", description="bga, bga1 to bga4, ga, pso or qga")
    members: int = Field(default=20, ge=4, description="the optimiser's population")
    generations: int = Field(
        default=20, ge=1, description="its generations; a search smaller than its budget is exhaustive"
    )


class Commands(Settings):
    """How a self-paced model turns a continuous signal into commands."""

    false_per_minute: float = Field(default=1, gt=0, description="`--false-per-minute`")
    seconds: float = Field(default=2, ge=0.5, le=10, description="the length of a self-paced model's window")
    cue_seconds: float | None = Field(default=None, gt=0, description="how long each cue lasts, whatever it states")
    step: float = Field(default=0.25, ge=0.05, le=2, description="seconds from one window to the next")
    smooth: float = Field(default=0.6, ge=0, lt=1, description="the weight of earlier evidence")
    baseline: float = Field(default=20, ge=5, description="seconds over which the evidence's resting level is followed")
    refractory: float = Field(default=2, ge=0, description="seconds after a command in which there is no other")


class Protocol(Settings):
    """How `evaluate` splits the trials, and which models it compares."""

    protocol: Literal["kfold", "runs", "sessions", "subjects", "calibration"] = Field(
        default="kfold", description="`--protocol`"
    )
    folds: int | None = Field(default=None, ge=1, description="`--folds`")
    repeats: int = Field(default=1, ge=1, description="`--repeats`")
    test_sessions: list[str] | None = Field(default=None, min_length=1, description="`--test-sessions`")
    shots: list[NonNegativeInt] | None = Field(default=None, min_length=1, description="`--shots`")
    seeds: int = Field(default=1, ge=1, le=1000, description="`--seeds`")
    rivals: list[dict[str, Any]] = Field(
        default=[], description="the whole configs of the further models that were compared"
    )

    @field_validator("test_sessions", "shots", mode="before")
    @classmethod
    def _as_list(cls, values: Any, info: ValidationInfo) -> Any:
        """Take one value, or a text with commas, for a list. Sessions are names, though they look like numbers."""
        if isinstance(values, str):
            values = [value.strip() for value in values.split(",") if value.strip()]
        elif isinstance(values, int | date):
            values = [values]
        if info.field_name == "test_sessions" and isinstance(values, list | tuple | range):
            return [str(value) for value in values]
        return values


class Tuning(Settings):
    """How `tune` searches."""

    trials: int = Field(default=50, description="`--trials`")
    sampler: str = Field(default="bga", description="`--sampler`")
    space: dict[str, Any] | None = Field(default=None, description="the content of `--space`")
    folds: int = Field(default=3, ge=2, description="`--folds` of `tune`")
    single: bool = Field(default=False, description="`--single`")
    timeout: float | None = Field(default=None, allow_inf_nan=True, description="`--timeout`")
    storage: str | None = Field(default=None, description="`--storage`; it is recorded without its password")
    study: str = Field(default="eegdl", description="`--study`")


class Config(Settings):
    """All settings of one model, and of the run that trains it."""

    model: str = Field(default="default", description="the shipped model that a config file starts from")
    description: str = Field(default="", description="the line that `eegdl models` shows")
    seed: int = Field(default=0, ge=0, lt=2**31, description="`--seed`")
    data: Data = Data()
    needs: list[str] | None = Field(default=None, min_length=1, description="the only channels that the method uses")
    reference: Literal["none", "average"] = Field(default="none", description="re-reference to the common average")
    notch: float | None = Field(default=None, gt=0, description="mains frequency to remove also within a band, in Hz")
    reject_uv: float | None = Field(
        default=None, gt=0, description="do not train on trials that swing more, peak to peak"
    )
    focus: Literal["all", "motor"] = Field(
        default="all", description="on caps of over 24 channels, keep only sensorimotor rows"
    )
    electrodes: list[str] | None = Field(
        default=None, min_length=1, description="the rows that voters see; those that are not recorded are interpolated"
    )
    cleaning: Cleaning = Cleaning()
    filterbank: Filters = Filters()
    align: Align = Align()
    select: Select = Select()
    csp: Csp = Csp()
    voters: dict[str, AnyVoter] = Field(default={}, description="by name; see below", validate_default=True)
    training: Training = Training()
    commands: Commands | None = None
    evaluation: Protocol = Protocol()
    tuning: Tuning = Tuning()

    @property
    def networks(self) -> dict[str, Network]:
        return {name: voter for name, voter in self.voters.items() if isinstance(voter, Network)}

    @property
    def has_backbone(self) -> bool:
        """Whether a network starts from a pretrained model of braindecode's."""
        return any(network.pretrained for network in self.networks.values())

    def training_of(self, network: Network) -> Training:
        """Return `training`, with this network's own values in place of the shared ones."""
        return Training.model_validate(self.training.model_dump() | network.training)

    @property
    def is_fitted_in_one_go(self) -> bool:
        """Whether a voter runs in scikit-learn, and so cannot be fine-tuned."""
        return any(voter.kind in ("classical", "sklearn") for voter in self.voters.values())

    @property
    def needs_labels(self) -> bool:
        """Whether any voter but a prior takes part."""
        return any(voter.kind != "prior" and voter.weight for voter in self.voters.values())

    @property
    def removed_sway(self) -> float | None:
        """`cleaning.sway`, unless a band asks for those waves."""
        sway = self.cleaning.sway
        if sway and all(low >= sway for low, _ in self.filterbank.bands):
            return sway
        return None

    @property
    def priors(self) -> list[str]:
        return [name for name, voter in self.voters.items() if voter.kind == "prior"]

    @property
    def pretrains_once(self) -> bool:
        """Whether a pool gives a model to start from; otherwise it enters each fit."""
        trainings = [self.training_of(network) for network in self.networks.values()]
        if not trainings or self.is_fitted_in_one_go or self.csp.quality is not None:
            return False
        return all(training.pretrain_once and training.pretrain_steps for training in trainings)

    def class_weights_of(self, settings: Training) -> ClassWeights:
        """Return the class weights that hold for this model.

        Under `auto`, a self-paced model has none: idle time is most of its data, and it has thresholds instead.
        """
        if settings.class_weights == "auto" and self.commands:
            return None
        return settings.class_weights

    def csp_of(self, voter: AnyVoter) -> Csp:
        """Return `csp`, with this voter's own values in place of the shared ones."""
        return Csp.model_validate(self.csp.model_dump() | getattr(voter, "csp", {}))

    def without(self, names: Collection[str]) -> Self:
        """Return a copy without these voters."""
        return self.replacing(voters={name: voter for name, voter in self.voters.items() if name not in names})

    def replacing(self, **sections: Any) -> Self:
        """Return a copy with these top-level values. They are not validated."""
        return self.model_copy(update=sections)

    def with_training(self, **changes: Any) -> Self:
        """Return a copy with these values in `training`. They are not validated."""
        return self.replacing(training=self.training.model_copy(update=changes))

    def taking_part(self, with_pool: bool) -> Self:
        """Return a copy without voters of weight 0, or networks that need pretraining and will not get it."""
        idle = [name for name, voter in self.voters.items() if not voter.weight]
        for name, network in self.networks.items():
            if network.needs_pool and not (with_pool and self.training_of(network).pretrain_steps):
                idle.append(name)
        return self.without(idle)

    @field_validator("description", mode="before")
    @classmethod
    def _null_is_an_empty_text(cls, description: Any) -> Any:
        return "" if description is None else description

    @field_validator("voters", mode="before")
    @classmethod
    def _drop_nulls(cls, voters: Any) -> Any:
        """Drop null voters, and spell out built-in networks' options, so that equal networks have equal settings."""
        if not isinstance(voters, dict):
            return voters
        return {name: with_default_options(voter) for name, voter in voters.items() if voter is not None}

    def _check_bands(self, name: str, voter: AnyVoter) -> None:
        """Raise if a voter names a band that is not there. Its `bands` count within those that it `sees`."""
        n_bands = len(self.filterbank.groups)
        if self.select.bands:
            n_bands = min(self.select.bands, n_bands)
        if voter.sees and voter.sees.bands:
            _require_bands(name, voter.sees.bands, n_bands)
            n_bands = len(voter.sees.bands)
        if isinstance(voter, Covariance):
            choices: list[Any] = [view.bands for view in voter.views]
        else:
            choices = [getattr(voter, "bands", None)]
        for bands in choices:
            if isinstance(bands, list):
                _require_bands(name, bands, n_bands)

    def _check_own_training(self, name: str, network: Network) -> None:
        shared_keys = set(network.training) & set(SHARED_TRAINING_KEYS)
        if shared_keys:
            raise ValueError(f"all voters share training.{min(shared_keys)}, so voters.{name}.training cannot set it")
        try:
            self.training_of(network)
        except ValidationError as error:
            raise ValueError(f"voters.{name}.training {_first_problem(error)}") from None

    @model_validator(mode="after")
    def _check_voters(self) -> Self:
        if not any(voter.weight and not getattr(voter, "needs_pool", False) for voter in self.voters.values()):
            raise ValueError("a model needs at least one voter that takes part without a pool")
        for name, voter in self.voters.items():
            if not re.fullmatch(r"[^\W\d][\w-]*", name):
                raise ValueError(f"the voter '{name}' needs a name of letters, digits, - and _")
            self._check_bands(name, voter)
            try:
                self.csp_of(voter)
            except ValidationError as error:
                raise ValueError(f"voters.{name}.csp {_first_problem(error)}") from None
        for name, network in self.networks.items():
            self._check_own_training(name, network)
        return self
