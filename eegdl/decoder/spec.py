"""Decides how a model will be trained: which voters take part, for how many steps, and what a pool does.

Each of these is decided here once, and holds for every fit of a run.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

from eegdl.config.schema import Config, Protocol, Select, Tuning
from eegdl.config.training import Training
from eegdl.config.voters import AnyVoter, Classical, Network
from eegdl.data.electrodes.channels import lacking
from eegdl.decoder.model import Model
from eegdl.decoder.training_sets import warn_of_interpolation
from eegdl.errors import EegdlError, listing, warn
from eegdl.migrate.configs import steps_on_subjects

SEVERAL_SUBJECTS = 3  # from so many on, the networks that need a pool take part


class PoolUse(Enum):
    """How a model learns from a pool of other people's trials."""

    NONE = auto()
    PRETRAIN_ONCE = auto()  # the pool alone gives a model, which each fit fine-tunes
    IN_EACH_FIT = auto()


@dataclass(frozen=True)
class ModelSpec:
    """A model as it will be trained.

    config: it holds only the voters that take part.
    training: each network's settings, with the steps that it takes on the training trials.
    pooled_subjects: the number of subjects, if they stand in for a pool; otherwise 0.
    is_pretraining: the training trials are themselves a pool.
    is_pool_alone: it learns from the pool alone. The training trials lose their labels, and are only aligned to.
    """

    config: Config
    training: Mapping[str, Training]
    pool_use: PoolUse = PoolUse.NONE
    pooled_subjects: int = 0
    is_pretraining: bool = False
    is_pool_alone: bool = False

    def on_device(self, device: str) -> "ModelSpec":
        """Return the spec for this one device, for work that is dealt over several."""
        one_device = {"device": device, "devices": 1}
        training = {name: settings.model_copy(update=one_device) for name, settings in self.training.items()}
        return replace(self, config=self.config.with_training(**one_device), training=training)


def _learns_from_pool(config: Config, voter: AnyVoter, fine_tunes: bool) -> bool:
    if isinstance(voter, Network) and config.training_of(voter).pretrain_steps:
        return True
    if fine_tunes:  # its filters and classifiers go on from the saved ones
        return False
    if isinstance(voter, Network | Classical):
        return voter.uses_csp and any(config.csp_of(voter).betas)
    return voter.kind != "prior"


def _pool_use(config: Config, fine_tunes: bool) -> PoolUse:
    if config.pretrains_once and not fine_tunes:
        return PoolUse.PRETRAIN_ONCE
    if any(_learns_from_pool(config, voter, fine_tunes) for voter in config.voters.values()):
        return PoolUse.IN_EACH_FIT
    return PoolUse.NONE


def _with_structure_of(init: Model, config: Config, channels: Sequence[str]) -> Config:
    """Return the config for fine-tuning: the saved model's structure, with the data and way of training of `config`."""
    if init.config.is_fitted_in_one_go:
        raise EegdlError(f"A '{init.config.model}' model cannot be fine-tuned: its classifier is fitted in one go.")
    merged = init.config.replacing(
        seed=config.seed,
        data=config.data,
        needs=config.needs,
        reject_uv=config.reject_uv,
        cleaning=config.cleaning,
        align=init.config.align.model_copy(update={"mode": config.align.mode}),
        training=config.training,
        commands=config.commands,
    )
    known_channels = init.info.signal.channels
    channels = config.needs or channels
    if lacking(known_channels, channels):
        rows = init.ensemble.preprocessor.spec.channels
        warn_of_interpolation("The recording", rows, channels, "the model to start from")
        return merged.replacing(electrodes=list(rows))
    unknown = lacking(channels, known_channels)
    if unknown:
        warn(f"The model to start from does not have {listing(unknown)}. Only the electrodes in common are used.")
    return merged


def _with_class_weights(settings: Training, config: Config) -> Training:
    """Return a network's settings with the class weights that hold for this model."""
    return settings.model_copy(update={"class_weights": config.class_weights_of(settings)})


def specify(
    config: Config, channels: Sequence[str], n_subjects: int, has_pool: bool, init: Model | None = None
) -> ModelSpec:
    """Decide how `config` is trained on trials with these `channels`.

    n_subjects: the most that any one fit of the run learns from.
    """
    pooled_subjects = 0
    if init is not None:
        config = _with_structure_of(init, config, channels)
    else:
        if n_subjects >= SEVERAL_SUBJECTS and config.training.pretrain_once and not has_pool:
            pooled_subjects = n_subjects
        config = config.taking_part(has_pool or pooled_subjects > 0)
    config = config.replacing(evaluation=Protocol(), tuning=Tuning())

    pool_use = PoolUse.NONE
    if has_pool:
        pool_use = _pool_use(config, fine_tunes=init is not None)

    fine_tunes = init is not None or pool_use is PoolUse.PRETRAIN_ONCE
    training = {}
    for name, network in config.networks.items():
        settings = config.training_of(network)
        if fine_tunes:
            settings = settings.for_fine_tuning()
        elif settings.has_fixed_steps:
            steps = steps_on_subjects(settings.steps, settings.pretrain_steps, pooled_subjects)
            settings = settings.model_copy(update={"steps": steps})
        training[name] = _with_class_weights(settings, config)
    return ModelSpec(config, training, pool_use, pooled_subjects)


def specify_pretraining(config: Config) -> ModelSpec:
    """Decide how the model that a pool alone gives is trained.

    Electrodes and bands are chosen by then, and a prior learns nothing.
    """
    config = config.without(config.priors).replacing(select=Select(), needs=None)
    training = {}
    for name, network in config.networks.items():
        settings = config.training_of(network)
        if settings.pretrain_steps:
            settings = settings.for_pretraining()
        training[name] = _with_class_weights(settings, config)
    return ModelSpec(config, training, is_pretraining=True)


def specify_pool_alone(spec: ModelSpec) -> ModelSpec:
    """Return the spec of the pretrained model as a new person gets it, before their first labelled trial."""
    config = spec.config.without(spec.config.priors).replacing(select=Select())
    return replace(spec, config=config, pool_use=PoolUse.PRETRAIN_ONCE, is_pool_alone=True)
