"""Telling where the limits on epochs, and not the steps, set the length of training."""

from collections.abc import Collection

from eegdl.config.training import FEWEST_EPOCHS, GROWTH_OF, Training
from eegdl.decoder.spec import ModelSpec, PoolUse
from eegdl.training.batches import Batches

_FEW_STEPS = 20  # so many more than asked are not worth a warning


def _mismatch(key: str, settings: Training, n_trials: int) -> str | None:
    if settings.epochs:
        return None
    n_batches = Batches.shape(n_trials, settings)[0]
    steps = settings.count_epochs(n_batches) * n_batches
    if steps < settings.steps:
        return (
            f"{key} is not reached: training.most_epochs={settings.most_epochs} ends training on {n_trials} trials "
            f"after {steps} steps. --set training.most_epochs=null lifts that cap."
        )
    if settings.grows_on(n_batches):
        growth = GROWTH_OF[key.rpartition(".")[2]]
        return (
            f"{key} is exceeded: training.{growth} makes it {steps} steps on {n_trials} trials. "
            f"--set training.{growth}=null keeps it as it is."
        )
    if steps > 2 * settings.steps + _FEW_STEPS:
        return (
            f"{key} is exceeded: training takes {FEWEST_EPOCHS} epochs at least, which are {steps} steps on "
            f"{n_trials} trials. training.epochs sets fewer."
        )
    return None


def grown_lengths(spec: ModelSpec, n_trials: int) -> list[str]:
    """In words, those of the networks that train longer than their `steps` because the trials are many."""
    lengths = []
    for settings in spec.training.values():
        n_batches = Batches.shape(n_trials, settings)[0]
        if settings.grows_on(n_batches):
            epochs = settings.count_epochs(n_batches)
            lengths.append(f"{epochs} epochs ({epochs * n_batches} steps)")
    return list(dict.fromkeys(lengths))


def length_warnings(spec: ModelSpec, given: Collection[str], n_trials: int, n_pool: int) -> list[str]:
    """n_trials: of the largest training set. n_pool: the trials of the pool, or 0 if none is used."""
    if spec.pool_use is PoolUse.IN_EACH_FIT:
        n_pool += n_trials
    messages = []
    for name, settings in spec.training.items():
        stages = {"steps": (settings, n_trials)}
        if n_pool and settings.pretrain_steps:
            stages["pretrain_steps"] = settings.for_pretraining(), n_pool
        for stage, (stage_settings, size) in stages.items():
            is_own = stage in spec.config.networks[name].training
            key = f"voters.{name}.training.{stage}" if is_own else f"training.{stage}"
            if key in given:
                messages.append(_mismatch(key, stage_settings, size))
    return list(dict.fromkeys(filter(None, messages)))
