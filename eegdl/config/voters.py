"""Defines the settings of each kind of voter."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeInt, model_validator

from eegdl.config.base import Code, Named, Settings, Span

Pooling = Literal["max", "min", "mean", "farthest", "mean-without-max", "random"]
Bands = Literal["all", "first", "rest"] | Annotated[list[NonNegativeInt], Field(min_length=1)]
BUILT_IN = {
    "scs-cnn": "eegdl.models.scs_cnn:SCSCNN",
    "log-power": "eegdl.models.heads:LogEnergy",
    "formula-net": "eegdl.models.formula_net:FormulaNet",
    "formula-scs-cnn": "eegdl.models.formula_net:FormulaSCSCNN",
    "lstm": "eegdl.models.recurrent:RecurrentNet",
    "lstm-cnn": "eegdl.models.recurrent:ConvolvedRecurrentNet",
}
_FORMULA_OPTIONS = {"window": 7, "pools": [], "pooling": "mean"}
DEFAULT_OPTIONS: dict[str, dict[str, Any]] = {
    "scs-cnn": {"width": 4, "blocks": 2, "dropout": 0.5},
    "log-power": {"segments": 4, "dropout": 0.5},
    "formula-net": {"segments": 4, "dropout": 0.5, **_FORMULA_OPTIONS},
    "lstm": {"width": 4, "dropout": 0.5},
    "lstm-cnn": {"width": 4, "dropout": 0.5},
}


def with_default_options(voter: Any) -> Any:
    """Spell out the options of a built-in network, in settings that are not validated yet."""
    if not isinstance(voter, Mapping) or voter.get("kind") != "network":
        return voter
    options = voter.get("options") or {}
    if not isinstance(options, Mapping):
        return voter
    defaults = DEFAULT_OPTIONS.get(str(voter.get("module", "scs-cnn")), {})
    return {**voter, "options": defaults | dict(options)}


class Part(Settings):
    """The part of the aligned trials that a voter sees. What is unset is seen whole."""

    window: Span | None = Field(default=None, description="only these seconds after the cue")
    bands: list[NonNegativeInt] | None = Field(default=None, min_length=1, description="only these outputs, from 0")
    channels: list[str] | None = Field(default=None, min_length=1, description="only these rows, after alignment")


class _Voter(Settings):
    weight: float = Field(default=1, ge=0, description="its weight in the vote; 0 leaves it out")
    sees: Part | None = None


class View(Settings):
    """One way for the covariance voter to describe a trial by covariance matrices."""

    bands: Bands = Field(default="all", description="outputs of the filter bank: all, first, rest, or a list from 0")
    lags: int = Field(default=1, ge=1, le=16, description="delayed copies of each channel")
    segments: int = Field(default=1, ge=1, le=64, description="parts of the trial, each with its own covariance")
    diagonal: float = Field(default=1, gt=0, description="weight of each channel's own power, beside their relations")


class Covariance(_Voter):
    kind: Literal["covariance"]
    views: list[View] = Field(default=[View()], min_length=1, description="a ridge classifier on each, then their mean")
    gamma: float = Field(default=0.05, ge=1e-3, le=1, description="shrinkage of each trial's covariance")
    penalty: float | None = Field(default=None, gt=0, description="of the ridge; unset is chosen by leave-one-out")
    temperature: float | None = Field(default=None, gt=0, description="from scores to logits; unset is chosen likewise")


class Pretrained(Settings):
    """A pretrained backbone of braindecode's, to start a network from. A plain `source` will do."""

    source: str = Field(min_length=1, description="`--pretrained`")
    backbone_lr: float = Field(
        default=0.1, ge=0, le=1, description="the backbone's learning rate, as a share of the head's; 0 freezes it"
    )
    scale_uv: float | None = Field(default=None, gt=0, description="the microvolts that the backbone gets as 1")
    settings: dict[str, Any] | None = Field(default=None, description="filled in: the backbone's own, from its files")
    montage: list[str] | None = Field(default=None, description="filled in: the rows that its weights belong to")
    digest: str | None = Field(default=None, description="filled in: of its files")

    @model_validator(mode="before")
    @classmethod
    def _from_a_name(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"source": value}
        return value


class Network(_Voter):
    kind: Literal["network"]
    module: Code = Field(default="scs-cnn", description="a built-in network, `braindecode:NAME`, or your own")
    options: dict[str, Any] = Field(default={}, description="further arguments of the module")
    bands: Bands | Literal["none"] | None = Field(
        default=None, description="as a view's, or `none` for no filter; unset is `all` if built in, else `first`"
    )
    rate: float | None = Field(default=None, gt=0, description="resample its input to this rate")
    spatial: Literal["csp", "none"] | None = Field(default=None, description="unset is `csp` if built in, else `none`")
    standardise: bool = Field(default=False, description="give each input row the training trials' mean 0 and spread 1")
    copies: int = Field(default=1, ge=1, le=64, description="networks that it averages, each on its own CSP filters")
    learn_spatial: bool = Field(default=True, description="let gradients refine the CSP filters")
    learn_bands: bool = Field(default=False, description="let gradients move band edges, within the filter bank's")
    start_from: str | None = Field(default=None, description="a weights file: safetensors, or a state dict")
    pretrained: Pretrained | None = None
    freeze: list[str] = Field(default=[], description="parts of the module that are not trained, by name or pattern")
    training: dict[str, Any] = Field(default={}, description="its own values for `training` keys")
    csp: dict[str, Any] = Field(default={}, description="its own values for `csp` keys")
    half_trials: int = Field(default=0, ge=0, description="training trials, pool included, that earn half its weight")
    needs_pool: bool = Field(default=False, description="take part only with a pool, or with three or more subjects")

    @property
    def input_bands(self) -> str | list[int]:
        """`bands`, with its default filled in."""
        if self.bands:
            return self.bands
        return "all" if self.module in BUILT_IN else "first"

    @property
    def uses_csp(self) -> bool:
        if self.spatial is None:
            return self.module in BUILT_IN
        return self.spatial == "csp"

    @model_validator(mode="after")
    def _can_be_pretrained(self) -> Self:
        if self.pretrained is None:
            return self
        if not self.module.startswith("braindecode:"):
            raise ValueError("`pretrained` is for a module braindecode:NAME; any other takes start_from")
        clashes = {
            "spatial": self.uses_csp,
            "standardise": self.standardise,
            "learn_bands": self.learn_bands,
            "copies": self.copies > 1,
            "start_from": self.start_from,
        }
        for key, is_set in clashes.items():
            if is_set:
                raise ValueError(f"a pretrained network has its own input and weights, and cannot take {key}")
        return self


class Sklearn(_Voter):
    kind: Literal["sklearn"]
    estimator: Code = Field(description="a class or function that gives a classifier of (trials, channels, samples)")
    options: dict[str, Any] = Field(default={}, description="its arguments")
    bands: Bands | Literal["none"] = Field(default="first", description="as a network's; several stack as channels")


class Formula(Settings):
    """The classical voter's Lagrange coefficients, and the pooling layers after them or after the samples."""

    window: int = Field(default=7, ge=2, description="samples in each interpolated window")
    pools: list[int] = Field(default=[], description="window sizes of the stacked pooling layers")
    pooling: Pooling = Field(default="mean", description="the pooling function; `random` draws one for each layer")


class Classical(_Voter):
    kind: Literal["classical"]
    features: Literal["csp", "signal", "formula"] = Field(
        default="csp", description="CSP log-variances, or samples or Lagrange coefficients after `formula.pools`"
    )
    spatial: bool = Field(default=False, description="put CSP filters ahead of `signal` or `formula`")
    formula: Formula = Formula()
    csp: dict[str, Any] = Field(default={}, description="its own values for `csp` keys")
    steps: list[Named] = Field(default=[], description="transformers, in order")
    classifier: Named = Field(default=Named(name="lda"), description="the classifier and its parameters")

    @property
    def uses_csp(self) -> bool:
        return self.spatial or self.features == "csp"


class Prior(_Voter):
    kind: Literal["prior"]
    half_trials: int = Field(default=10, ge=1, description="training trials that halve its weight")


KINDS: dict[str, type[_Voter]] = {
    "covariance": Covariance,
    "network": Network,
    "sklearn": Sklearn,
    "classical": Classical,
    "prior": Prior,
}
AnyVoter = Annotated[Covariance | Network | Sklearn | Classical | Prior, Field(discriminator="kind")]
