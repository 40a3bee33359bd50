"""Checks a model and its trials before any training."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from eegdl.config.schema import Config
from eegdl.config.training import Training
from eegdl.data.checks.amplitudes import has_stray_nan
from eegdl.data.checks.class_bias import class_bias_remarks
from eegdl.data.electrodes.channels import lacking
from eegdl.data.memory.shared import of_each_trial
from eegdl.data.preprocessing.nuisance import nuisance_basis, project_out
from eegdl.data.signal import Signal, require_finite
from eegdl.data.trials import Trials
from eegdl.decoder.ensemble import Ensemble
from eegdl.decoder.model import Model, build_ensemble
from eegdl.decoder.selection import check_selection
from eegdl.errors import EegdlError, listing, warn
from eegdl.online.answers import NO_ANSWER, no_answer_among
from eegdl.training.class_weights import class_weights
from eegdl.training.devices import resolve_device
from eegdl.training.recipe import Recipe
from eegdl.voters.inputs import InputSpec
from eegdl.voters.modules import check_networks
from eegdl.voters.network import NetworkVoter
from eegdl.voters.prior import PriorVoter, knowledge
from eegdl.voters.sklearn import SklearnVoter


def _without_labels(trials: Trials, config: Config) -> Trials:
    """Return the trials with only the names of their classes, so that nothing can depend on which trial had which."""
    classes = tuple(config.data.classes or trials.classes)
    if len(classes) < 2:
        raise EegdlError(
            "Name at least two classes for the prior to tell apart, as in --classes left,right, or in Python the "
            "setting data.classes."
        )
    if config.select.channels or config.select.bands:
        raise EegdlError("Choosing electrodes or bands needs labels, and the prior alone takes none.")
    spelling = {name.casefold(): name for name in trials.classes}
    classes = tuple(spelling.get(name.casefold(), name) for name in classes)
    return replace(trials, labels=np.full(len(trials), ""), classes=classes)


def _swing(trial: np.ndarray) -> float:
    """Return the largest peak-to-peak amplitude of any channel of a trial (channels, samples), without its drift."""
    without_drift = project_out(trial, nuisance_basis(trial.shape[1], sfreq=1.0))
    peak_to_peak = np.ptp(without_drift, axis=1)
    return float(np.fmax.reduce(peak_to_peak))  # `fmax` passes over channels with NaN


def _without_large_swings(trials: Trials, reject_uv: float) -> Trials:
    """Leave out the trials that swing by more than `reject_uv` microvolts. Raise if that takes a whole class."""
    swings_uv = 1e6 * np.array(of_each_trial(trials.data, "swing", _swing))
    is_kept = swings_uv <= reject_uv
    n_rejected = int(np.sum(swings_uv > reject_uv))
    if n_rejected:
        message = f"{n_rejected} of {len(trials)} training trials swing more than reject_uv={reject_uv:g}"
        if len(set(trials.labels[is_kept])) < len(set(trials.labels)):
            raise EegdlError(f"{message}, a whole class among them. The median swing is {np.median(swings_uv):.0f} µV.")
        warn(f"{message}, and are not trained on.")
        befallen = {"the swing is over reject_uv": ~is_kept}
        for remark in class_bias_remarks(befallen, trials.labels, "training trials", trials.novelty):
            warn(remark)
    return trials[is_kept]


def usable(trials: Trials, config: Config, learns: bool = True) -> Trials:
    """Keep the labelled trials that pass rejection, and check that there is something to learn.

    They keep only the channels in `config.needs`, if that is set. They lose their labels for the prior alone, and
    unless the model `learns` from them.
    """
    is_kept = np.ones(len(trials), bool)
    if not learns:
        trials = replace(trials, labels=np.full(len(trials), ""))
    elif config.needs_labels:
        is_kept = trials.targets >= 0
    else:
        trials = _without_labels(trials, config)
    if not is_kept.any():
        raise EegdlError("These trials have no labels, and training needs them. The model `prior` needs none.")
    try:
        trials = trials[is_kept].pick(config.needs or trials.channels)
    except EegdlError as error:
        notes = " ".join(note for note in trials.notes if note.startswith("Left out"))
        raise EegdlError(
            f"Model '{config.model}' needs {listing(config.needs or [])} (see `needs`). {error} {notes}"
        ) from error
    if config.cleaning.fill is None or has_stray_nan(trials.data).any():
        require_finite(trials)
    if config.reject_uv:
        trials = _without_large_swings(trials, config.reject_uv)

    classes = tuple(trials.classes)
    if config.needs_labels and learns:
        classes = tuple(name for name in classes if name in trials.labels)
    if len(classes) < 2:
        raise EegdlError(
            f"Only one class is there to train on: {classes[0]}. Add files with another class, or check --events "
            "and --classes."
        )
    return replace(trials, classes=classes)


def _check_recipe(settings: Training, spec: InputSpec) -> None:
    """Try the loss, optimiser, schedule, augmentations and logger, unless they are the plain ones."""
    counts = torch.ones(spec.n_classes)
    recipe = Recipe(settings, spec.classes, counts, spec.channels * len(spec.bands), spec.sfreq)
    if recipe.is_usual:
        return
    from eegdl.training.trainer import find_logger

    recipe.check(spec.n_samples)
    find_logger(settings)


def _check_voters(config: Config, ensemble: Ensemble, fine_tunes: bool) -> None:
    """Try what the user has named for each voter, leaving the caller's random state alone."""
    remarks = []
    with torch.random.fork_rng(devices=[]):
        for voter in ensemble.members.values():
            if isinstance(voter, SklearnVoter):
                voter.new_estimator()
            elif isinstance(voter, PriorVoter) and not config.needs_labels:
                knowledge(voter.spec)
            elif isinstance(voter, NetworkVoter):
                if not fine_tunes:
                    voter.check_start()
                if not voter.settings.pretrained:
                    remarks += check_networks(voter.trunk, voter.settings.module, voter.trunk_spec)
                voter.check_training(config.training_of(voter.settings))
                _check_recipe(config.training_of(voter.settings), voter.spec)
    for remark in dict.fromkeys(remarks):
        warn(remark)


def in_the_models_form(trials: Trials, init: Model | None) -> tuple[Signal, Trials]:
    """Return the signal that the model will take, and `trials` in that form. Fine-tuning keeps the saved model's."""
    if init is None:
        return Signal.of(trials), trials
    signal = init.info.signal
    unknown = set(trials.classes) - set(signal.classes)
    if unknown:
        raise EegdlError(f"The model to fine-tune knows {listing(signal.classes)}, but not {listing(sorted(unknown))}.")
    if lacking(signal.channels, trials.channels):  # another headset
        signal = signal.of_another_headset(trials)
    trials = replace(trials, classes=signal.classes)
    return signal, signal.conform(trials, allow_nan=True)  # `usable` has seen to NaN


def priors_that_cannot_vote(ensemble: Ensemble) -> dict[str, str]:
    """Return each such prior's name, with the reason: a class, the electrodes or the bands are unknown to it."""
    reasons = {}
    for name, voter in ensemble.members.items():
        if isinstance(voter, PriorVoter):
            try:
                knowledge(voter.spec)
            except EegdlError as error:
                reasons[name] = str(error)
    return reasons


def _warn_of_a_class_called_none(classes: Sequence[str], is_self_paced: bool) -> None:
    word = no_answer_among(classes)
    if word == NO_ANSWER:
        return
    message = f"A class is called '{NO_ANSWER}', so where this model has no answer, it says '{word}' instead."
    if is_self_paced:
        message += f" It fires '{NO_ANSWER}' as a command; if that class is idle time, name it rest with --events."
    warn(message)


def check_model(config: Config, trials: Trials, init: Model | None = None) -> Ensemble:
    """Raise now whatever would keep these voters from training on trials like these. Return them, untrained."""
    resolve_device(config.training)
    trials = usable(trials, config)
    classes = init.info.signal.classes if init else trials.classes
    _warn_of_a_class_called_none(classes, is_self_paced=config.commands is not None)
    class_weights(config.training.class_weights, classes, torch.ones(1))  # only for its errors
    if init is None:
        check_selection(config, trials)
    signal, _ = in_the_models_form(trials, init)
    ensemble = build_ensemble(config, signal)
    _check_voters(config, ensemble, fine_tunes=init is not None)
    return ensemble
