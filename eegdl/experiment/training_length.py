"""Says where the limits on epochs, and not the steps, set the length of training."""

from collections.abc import Collection

from eegdl.config.training import FEWEST_EPOCHS, GROWTH_OF, Training
from eegdl.decoder.spec import ModelSpec, PoolUse
from eegdl.training.batches import Batches

_FEW_STEPS = 20  # so many more than asked are not worth a warning


def _length_warning(key: str, settings: Training, n_trials: int) -> str | None:
    """Return a warning if training on `n_trials` takes fewer steps than the setting `key` asks for, or far more."""
    if settings.epochs:
        return None
    n_batches, _ = Batches.shape(n_trials, settings)
    steps = settings.count_epochs(n_batches) * n_batches
    if steps < settings.steps:
        return (
            f"{key} is not reached: training.most_epochs={settings.most_epochs} ends training on {n_trials} trials "
            f"after {steps} steps. --set training.most_epochs=null lifts that cap."
        )
    if settings.grows_on(n_batches):
        growth_key = GROWTH_OF[key.rpartition(".")[2]]
        return (
            f"{key} is exceeded: training.{growth_key} makes it {steps} steps on {n_trials} trials. "
            f"--set training.{growth_key}=null keeps it as it is."
        )
    if steps > 2 * settings.steps + _FEW_STEPS:
        return (
            f"{key} is exceeded: training takes {FEWEST_EPOCHS} epochs at least, which are {steps} steps on "
            f"{n_trials} trials. training.epochs sets fewer."
        )
    return None


def grown_lengths(spec: ModelSpec, n_trials: int) -> list[str]:
    """Return in words the lengths of the networks that train longer than their `steps` because the trials are many."""
    lengths = []
    for settings in spec.training.values():
        n_batches, _ = Batches.shape(n_trials, settings)
        if settings.grows_on(n_batches):
            epochs = settings.count_epochs(n_batches)
            lengths.append(f"{epochs} epochs ({epochs * n_batches} steps)")
    return list(dict.fromkeys(lengths))


def _key_in_force(spec: ModelSpec, network: str, setting: str) -> str:
    """Return the dotted key that gives a network this training setting: its own if it has one, or the common one."""
    if setting in spec.config.networks[network].training:
        return f"voters.{network}.training.{setting}"
    return f"training.{setting}"


def length_warnings(spec: ModelSpec, user_keys: Collection[str], n_trials: int, n_pool: int) -> list[str]:
    """Return a warning for each number of steps among `user_keys` that training will not keep to.

    n_trials: of the largest training set. n_pool: the trials of the pool, or 0 if none is used.
    """
    n_pretraining = n_pool
    if spec.pool_use is PoolUse.IN_EACH_FIT:
        n_pretraining += n_trials
    messages = []
    for network, settings in spec.training.items():
        key = _key_in_force(spec, network, "steps")
        if key in user_keys:
            messages.append(_length_warning(key, settings, n_trials))
        key = _key_in_force(spec, network, "pretrain_steps")
        if key in user_keys and n_pretraining and settings.pretrain_steps:
            messages.append(_length_warning(key, settings.for_pretraining(), n_pretraining))
    return [message for message in dict.fromkeys(messages) if message]
