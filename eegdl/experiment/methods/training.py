"""Describes how one model was trained: what it started from, its pool, its networks' recipe and its commands."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from eegdl.config.base import Named
from eegdl.config.schema import Commands
from eegdl.config.training import Training
from eegdl.config.voters import Classical, Network
from eegdl.data.trials import Trials
from eegdl.decoder.spec import PoolUse
from eegdl.escaping import markdown_text
from eegdl.experiment.experiment import Entry, Experiment
from eegdl.experiment.methods.data import participants, source_of
from eegdl.experiment.methods.phrases import code_name, counted, in_brackets, joined, percent, ranged
from eegdl.tasks.base import AnySplit
from eegdl.tasks.self_paced.fitting import THRESHOLD_FOLDS
from eegdl.training.batches import Batches
from eegdl.training.class_weights import class_weights
from eegdl.voters.unused import unread_keys

_NAMES = {
    "adam": "Adam",
    "adamw": "AdamW",
    "sgd": "stochastic gradient descent",
    "cross-entropy": "the cross-entropy",
    "focal": "the focal loss",
    "cosine": "a cosine schedule after a warm-up",
    "constant": "no schedule",
}


def _tested_splits(experiment: Experiment) -> Sequence[AnySplit]:
    """Return the splits whose models are scored, or else that of the final model."""
    return experiment.scheme.splits or experiment.splits


def csp_has_pool(experiment: Experiment, entry: Entry) -> bool:
    """Return whether a pool enters each fit's CSP filters."""
    return entry.spec.pool_use is PoolUse.IN_EACH_FIT and experiment.init is None


def _pool(experiment: Experiment, entry: Entry, pool: Trials) -> Iterator[str]:
    config = entry.spec.config
    unit = "window" if config.commands else "trial"
    task = entry.task
    tested = task.trials if task.test is None else task.test
    in_both = set(pool.origin.subject.tolist()) & set(tested.origin.subject.tolist()) - {""}
    yield f"A pool held {counted(len(pool), unit)} of {participants(pool)}{source_of(pool, experiment)}."
    if in_both and not config.data.keep_namesakes:
        yield "Each fit got it without the participants whom it was tested on, and without its own training data."
    elif task.pool and task.pool.in_the_run.any():
        yield "Each fit got it without its own training and test data."
    if entry.spec.pool_use is PoolUse.PRETRAIN_ONCE:
        yield "The classifiers that learn were first fitted to the pool alone, and then fine-tuned."
        return
    kinds = {voter.kind for voter in config.voters.values()}
    if "covariance" in kinds and experiment.init is None:
        yield "The ridge classifiers were first fitted to the pool, and then corrected on the training data."
    if "sklearn" in kinds:
        yield "The scikit-learn estimator was fitted to the pool and the training data together."
    uses_csp = any(isinstance(voter, Network | Classical) and voter.uses_csp for voter in config.voters.values())
    if uses_csp and csp_has_pool(experiment, entry) and config.csp.quality is not None and pool.baseline is not None:
        yield f"Only pool trials of a fuzzy quality over {config.csp.quality:g} entered the spatial patterns (@an2023)."


def _class_weights(experiment: Experiment, entry: Entry) -> Iterator[str]:
    config = entry.spec.config
    setting = config.class_weights_of(config.training)
    if setting is None or not config.needs_labels:
        return
    if isinstance(setting, dict):
        yield f"The classes were weighted{in_brackets(setting)}."
        return
    trials = entry.task.trials
    all_targets = trials.targets
    is_weighted = []
    for split in _tested_splits(experiment):
        targets = all_targets[entry.task.train_index(split)]
        counts = torch.from_numpy(np.bincount(targets[targets >= 0], minlength=len(trials.classes)))
        is_weighted.append(class_weights(setting, trials.classes, counts) is not None)
    if any(is_weighted):
        where = "" if all(is_weighted) else " in the fits where one was rare"
        yield f"The classes were weighted by the inverse of their frequencies{where}."


def _named(setting: Named) -> str:
    return _NAMES.get(setting.name.lower(), code_name(setting.name)) + in_brackets(setting.options)


def _length(settings: Training, set_sizes: Sequence[float], is_exact: bool) -> str:
    """Return the epochs on training sets of these sizes. is_exact: no fit leaves trials out of its set."""
    epochs = []
    for size in set_sizes:
        n_batches, _ = Batches.shape(max(1, round(size * (1 - settings.validation))), settings)
        epochs.append(settings.count_epochs(n_batches))
    if settings.patience:
        return f"at most {counted(max(epochs), 'epoch')}"
    is_certain = settings.epochs or (is_exact and not settings.validation)
    return f"{'' if is_certain else 'about '}{ranged(epochs, 'epoch')}"


def _recipe(experiment: Experiment, entry: Entry, name: str, kept_share: float) -> str:
    """Return what follows "The network was", in one or more sentences.

    kept_share: of the trials, after cleaning.
    """
    spec = entry.spec
    settings = spec.training[name]
    splits = _tested_splits(experiment)
    unread = unread_keys(settings, entry.uses_pool, entry.own_networks.get(name))
    sizes = [kept_share * len(entry.task.train_index(split)) for split in splits]
    length = _length(settings, sizes, is_exact=kept_share == 1 and not spec.config.commands)

    pretrains = entry.uses_pool and settings.pretrain_steps > 0
    rate = settings.finetune_lr if pretrains or experiment.init else settings.lr
    text = f"{'fine-tuned' if experiment.init else 'trained'} for {length}"
    rates = f"{rate:g}"
    if pretrains:
        pools = [entry.fit_for(split, experiment.init).pool for split in splits]
        pool_sizes = [len(pool) for pool in pools if pool is not None]
        pretraining = spec.config.training_of(spec.config.networks[name]).for_pretraining()
        data = "the pool"
        if spec.pool_use is PoolUse.IN_EACH_FIT:
            pretraining = pretraining.model_copy(update={"patience": None, "validation": 0})
            sizes = [pool_size + size for pool_size, size in zip(pool_sizes, sizes, strict=True)]
            data = "the pool and the training data"
        else:
            sizes = [*pool_sizes]
        text = f"pretrained on {data} for {_length(pretraining, sizes, is_exact=False)} and fine-tuned for {length}"
        if settings.lr != rate:
            rates = f"{settings.lr:g} and then {rate:g}"
    text += f", in batches of up to {settings.batch_size}"
    if settings.devices * settings.nodes > 1:
        text += f" on each of {settings.devices * settings.nodes} devices"

    if "optimizer" in unread:
        text += ", by an optimiser of its own"
    else:
        values = [] if "lr" in unread else [f"a learning rate of {rates}"]
        if settings.weight_decay and "weight_decay" not in unread:
            values.append(f"a weight decay of {settings.weight_decay:g}")
        text += f", by {_named(settings.optimizer)} with {joined([*values, _named(settings.schedule)])}"

    loss = "that of its own training step" if "loss" in unread else _named(settings.loss)
    if settings.label_smoothing and "label_smoothing" not in unread:
        loss += f", with label smoothing of {settings.label_smoothing:g}"
    return " ".join([f"{text}.", f"The loss was {loss}.", *_augmentation(settings), *_validation(settings)])


def _augmentation(settings: Training) -> Iterator[str]:
    if settings.augment:
        yield (
            f"On average, {percent(settings.augment)} of a batch was made by recombining {settings.segments} segments "
            "of time from training trials of one class and participant (@lotte2015)."
        )
    if settings.augmentations:
        yield f"Batches were augmented by {joined(_named(setting) for setting in settings.augmentations)}."


def _validation(settings: Training) -> Iterator[str]:
    if not settings.validation:
        return
    sentence = f"Of the training data, {percent(settings.validation)} were held out for validation"
    if settings.patience:
        sentence += f", and the epoch with their lowest loss was kept (patience {settings.patience})"
    yield f"{sentence}."


def _networks(experiment: Experiment, entry: Entry, kept_share: float) -> Iterator[str]:
    """Yield the training of each group of networks that train alike."""
    voters = list(entry.spec.config.voters)
    numbers_by_recipe: dict[str, list[str]] = {}
    for name in entry.spec.config.networks:
        recipe = _recipe(experiment, entry, name, kept_share)
        numbers_by_recipe.setdefault(recipe, []).append(str(voters.index(name) + 1))
    for recipe, numbers in numbers_by_recipe.items():
        if len(numbers_by_recipe) == 1:
            subject = "The network was" if len(numbers) == 1 else "The networks were"
        else:
            subject = f"Classifier {numbers[0]} was" if len(numbers) == 1 else f"Classifiers {joined(numbers)} were"
        yield f"{subject} {recipe}"


def _commands(rule: Commands) -> Iterator[str]:
    yield "Windows with blinks or other large artefacts were neither trained on nor decoded."
    yield (
        f"Decoding was self-paced: every {rule.step:g} s, each command's smoothed log odds (weight of the past "
        f"{rule.smooth:g}) were compared with their resting level over {rule.baseline:g} s, and a command was given "
        f"when they crossed a threshold, with no other in the next {rule.refractory:g} s."
    )
    yield (
        f"The threshold was set on {THRESHOLD_FOLDS} inner folds of the training data, for "
        f"{rule.false_per_minute:g} false command{'' if rule.false_per_minute == 1 else 's'} a minute."
    )


def describe_training(experiment: Experiment, entry: Entry, kept_share: float) -> Iterator[str]:
    """Yield the sentences. kept_share: of the trials, after cleaning."""
    if experiment.init is not None:
        start = experiment.init.info
        learnt = f", which had learnt from {counted(start.n_trials, 'trial')}" if start.n_trials else ""
        yield f"Each fit fine-tuned a saved model ({markdown_text(start.model)}){learnt}."
    if entry.uses_pool and entry.task.pool:
        yield from _pool(experiment, entry, entry.task.pool.trials)
    yield from _class_weights(experiment, entry)
    yield from _networks(experiment, entry, kept_share)
    if entry.unlabelled is not None and entry.unlabelled.is_transductive:
        yield "Training also used the test trials without their labels, so the score is transductive."
    elif entry.unlabelled is not None:
        yield f"Training also used {counted(len(entry.unlabelled.like(entry.task.trials)), 'unlabelled trial')}."
    if entry.spec.config.commands:
        yield from _commands(entry.spec.config.commands)
