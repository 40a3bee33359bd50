"""Every setting of a decoder, validated."""

from itertools import combinations
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, NonNegativeInt, model_validator

from eegdl.training.settings import Settings, Training


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("the first number must be smaller than the second")
    return pair


Span = Annotated[tuple[float, float], AfterValidator(_rising)]
Share = Annotated[float, Field(ge=0, le=1)]
AlignMode = Literal["none", "online", "session"]
Pooling = Literal["max", "min", "mean", "farthest", "mean-without-max", "random"]
Bands = Annotated[
    Literal["all", "first", "rest"] | Annotated[list[NonNegativeInt], Field(min_length=1)],
    Field(description="outputs of the filter bank: all, first, rest (all but the first), or a list from 0"),
]
Weight = Annotated[float, Field(gt=0, description="this voter's weight in the soft vote")]


class Data(Settings):
    files: list[str] = Field(default=[], description="DATA")
    test: list[str] = Field(default=[], description="`--test`")
    pool: list[str] = Field(default=[], description="`--pool`")
    init: str | None = Field(default=None, description="`--init`")
    events: dict[str, str] | None = Field(default=None, description="`--events`")
    classes: list[str] | None = Field(default=None, description="`--classes`")
    window: Span | None = Field(default=None, description="`--window`")
    channels: list[str] | None = Field(default=None, min_length=1, description="`--channels`")
    sfreq: float | None = Field(default=None, gt=0, description="`--sfreq`")
    unit: str | None = Field(default=None, description="`--unit`")
    labels: str | None = Field(default=None, description="`--labels`")
    axes: str | None = Field(default=None, description="`--axes`")
    keep_rejected: bool = Field(default=False, description="keep the trials that a GDF file marks as rejected")

    def reading(self) -> dict[str, Any]:
        """The keywords for `read`."""
        return self.model_dump(exclude={"files", "test", "pool", "init"})


class Filters(Settings):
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
        """The lowest and highest frequency of each output."""
        return [(min(self.bands[b][0] for b in g), max(self.bands[b][1] for b in g)) for g in self.groups]

    def stride(self, sfreq: float) -> int:
        top = max(high for _, high in self.bands)
        return 1 if self.rate is None else max(1, int(sfreq / max(self.rate, 2.05 * top)))

    @model_validator(mode="after")
    def _sums_exist(self) -> Self:
        if not self.groups or any(not group or max(group) >= len(self.bands) for group in self.groups):
            raise ValueError(f"sums must name bands from 0 to {len(self.bands) - 1}")
        return self


class Align(Settings):
    mode: AlignMode = Field(default="online", description="`--align`")
    shrinkage: float = Field(
        default=0.01, ge=1e-5, le=1, description="of the reference; 1 only rescales, leaving channels unmixed"
    )


class Csp(Settings):
    filters: int = Field(default=4, ge=1, le=256, description="filters for each band and class")
    most_rows: int | None = Field(
        default=None, ge=1, description="fewer filters for each class, to stay within this in a band"
    )
    betas: list[Share] = Field(
        default=[0, 0.1, 0.2, 0.3, 0.4], min_length=1, description="weights of the pool to choose from"
    )
    gammas: list[Share] = Field(default=[0, 0.1, 0.2, 0.3], min_length=1, description="shrinkages to choose from")
    quality: float | None = Field(default=None, description="use only pool trials whose fuzzy quality is above this")


class View(Settings):
    bands: Bands = "all"
    lags: int = Field(default=1, ge=1, le=16, description="delayed copies of each channel")
    segments: int = Field(default=1, ge=1, le=64, description="parts of the trial, each with its own covariance")
    diagonal: float = Field(
        default=1, gt=0, description="weight of each channel's own power, beside the relations between channels"
    )


class Covariance(Settings):
    views: list[View] = Field(
        default=[View()], min_length=1, description="one ridge classifier on each, then their mean"
    )
    gamma: float = Field(default=0.05, ge=1e-3, le=1, description="shrinkage of each trial's covariance")
    weight: Weight = 1


class Network(Settings):
    name: str = Field(
        default="scs-cnn", description="scs-cnn, log-power, formula-net, lstm, lstm-cnn or braindecode:NAME"
    )
    bands: Bands = "all"
    voters: int = Field(default=1, ge=1, le=64, description="networks in the vote, each on its own spatial filters")
    width: int = Field(default=4, ge=1, le=256, description="SCS-CNN's stem filters; an LSTM has 8 times as many units")
    blocks: int = Field(default=2, ge=0, le=4, description="SCS-CNN's residual blocks")
    segments: int = Field(default=4, ge=1, description="parts of the trial over which energy is taken")
    dropout: float = Field(default=0.5, ge=0, lt=1, description="dropout before the classifier")
    learn_spatial: bool = Field(default=True, description="let gradients refine the CSP filters")
    learn_bands: bool = Field(
        default=False, description="let gradients move band edges, within the filter bank's bands"
    )
    options: dict[str, Any] = Field(default={}, description="arguments of a braindecode model")
    half_trials: int = Field(
        default=0, ge=0, description="training trials, pool included, that earn it half its weight"
    )
    weight: Weight = 1


class Power(Network):
    """A second network, trained beside the first on the same batches."""

    name: str = Field(default="log-power", description="as `network.name`")


class Formula(Settings):
    window: int = Field(default=7, ge=2, description="samples in each interpolated window")
    pools: list[int] = Field(default=[], description="window sizes of the stacked pooling layers")
    pooling: Pooling = Field(default="mean", description="the pooling function; `random` draws one for each layer")


class Step(Settings):
    """A scikit-learn stage by name; its other keys are that stage's parameters."""

    model_config = ConfigDict(extra="allow")
    name: str


class Classical(Settings):
    features: Literal["csp", "signal", "formula"] = Field(
        default="csp", description="CSP log-variances, or samples or Lagrange coefficients after `formula.pools`"
    )
    spatial: bool = Field(default=False, description="put CSP filters ahead of `signal` or `formula`")
    steps: list[Step] = Field(default=[], description="transformers, in order")
    classifier: Step = Field(default=Step(name="lda"), description="the classifier and its parameters")
    weight: Weight = 1


class Select(Settings):
    channels: int | None = Field(default=None, ge=1, description="keep the best N electrodes")
    bands: int | None = Field(default=None, ge=1, description="keep the best N outputs of the filter bank")
    optimizer: str = Field(default="bga", description="bga, bga1 to bga4, ga, pso or qga")
    members: int = Field(default=20, ge=4, description="the optimiser's population")
    generations: int = Field(
        default=20, ge=1, description="its generations; a search smaller than its budget is exhaustive"
    )


class Evaluation(Settings):
    protocol: Literal["kfold", "runs", "sessions", "subjects"] = Field(default="kfold", description="`--protocol`")
    folds: int | None = Field(default=None, ge=2, description="`--folds`")
    repeats: int = Field(default=1, ge=1, description="`--repeats`")
    rivals: list[dict[str, Any]] = Field(
        default=[], description="the whole configs of the further models that were compared"
    )


class Config(Settings):
    model: str = Field(default="default", description="the shipped model that a config file starts from")
    description: str = Field(default="", description="the line that `eegdl models` shows")
    seed: int = Field(default=0, ge=0, lt=2**31, description="`--seed`")
    data: Data = Data()
    needs: list[str] | None = Field(default=None, min_length=1, description="the only channels that the method uses")
    reference: Literal["none", "average"] = Field(default="none", description="re-reference to the common average")
    notch: float | None = Field(default=None, gt=0, description="mains frequency to remove, in Hz")
    reject_uv: float | None = Field(
        default=None, gt=0, description="do not train on trials that swing more, peak to peak"
    )
    focus: Literal["all", "motor"] = Field(
        default="all", description="on caps of over 24 channels, keep only sensorimotor rows"
    )
    filterbank: Filters = Filters()
    align: Align = Align()
    select: Select = Select()
    csp: Csp = Csp()
    formula: Formula = Formula()
    covariance: Covariance | None = None
    classical: Classical | None = None
    network: Network | None = None
    power: Power | None = None
    pooled: Network | None = None  # a network too large for one person's trials, left out unless it is pretrained
    training: Training = Training()
    evaluation: Evaluation = Evaluation()

    @property
    def networks(self) -> list[Network]:
        return [network for network in (self.network, self.power, self.pooled) if network]

    @model_validator(mode="after")
    def _voters_fit(self) -> Self:
        if not (self.covariance or self.classical or self.network or self.power):
            raise ValueError("a model needs at least one of covariance, classical, network and power")
        users: list[View | Network] = [*(self.covariance.views if self.covariance else []), *self.networks]
        named = [band for user in users if isinstance(user.bands, list) for band in user.bands]
        outputs = min(self.select.bands or 1 << 16, len(self.filterbank.groups))
        if named and max(named) >= outputs:
            raise ValueError(
                f"the voters use band {max(named)} (from 0), but only {outputs} are there: "
                "set network.bands, power.bands and covariance.views to match filterbank.bands"
            )
        return self
