"""What is checked before any training."""

from dataclasses import replace

import numpy as np
import torch

from eegdl.config.schema import Config
from eegdl.data.checks.amplitudes import has_stray_nan
from eegdl.data.electrodes.channels import lacking
from eegdl.data.memory.shared import of_each_trial
from eegdl.data.preprocessing.nuisance import nuisance_basis, project_out
from eegdl.data.signal import Signal, require_finite
from eegdl.data.trials import Trials
from eegdl.decoder.ensemble import Ensemble
from eegdl.decoder.model import Model, build_ensemble
from eegdl.decoder.selection import check_selection
from eegdl.errors import EegdlError, listing, warn
from eegdl.training.class_weights import class_weights
from eegdl.training.devices import resolve_device
from eegdl.training.recipe import Recipe
from eegdl.voters.network import NetworkVoter
from eegdl.voters.prior import PriorVoter, knowledge
from eegdl.voters.sklearn import SklearnVoter


def _unlabelled(trials: Trials, config: Config) -> Trials:
    """Only the names of the classes stay, so that nothing can depend on which trial had which."""
    classes = tuple(config.data.classes or trials.classes)
    if len(classes) < 2:
        raise EegdlError(
            "Name at least two classes for the prior to tell apart, as in --classes left,right, or in Python the "
            "setting data.classes."
        )
    if config.select.channels or config.select.bands:
        raise EegdlError("Choosing electrodes or bands needs labels, and the prior alone takes none.")
    spelling = {name.casefold(): name for name in trials.classes}
    return replace(
        trials, labels=np.full(len(trials), ""), classes=tuple(spelling.get(n.casefold(), n) for n in classes)
    )


def _swing(trial: np.ndarray) -> float:
    """The largest of any channel, peak to peak and without its drift."""
    return float(np.fmax.reduce(np.ptp(project_out(trial, nuisance_basis(trial.shape[1], sfreq=1.0)), axis=1)))


def usable(trials: Trials, config: Config) -> Trials:
    """Keep the labelled trials that pass rejection, and check that there is something to learn."""
    trials = trials if config.needs_labels else _unlabelled(trials, config)
    keep = (trials.targets >= 0) | (not config.needs_labels)
    if not keep.any():
        raise EegdlError("These trials have no labels, and training needs them. The model `prior` needs none.")
    try:
        trials = trials[keep].pick(config.needs or trials.channels)
    except EegdlError as error:
        raise EegdlError(
            f"Model '{config.model}' needs {listing(config.needs or [])} (see `needs`). {error} "
            + " ".join(note for note in trials.notes if note.startswith("Left out"))
        ) from error
    if config.cleaning.fill is None or has_stray_nan(trials.data).any():
        require_finite(trials)
    if config.reject_uv:
        swing = 1e6 * np.array(of_each_trial(trials.data, "swing", _swing))
        if rejected := int(np.sum(swing > config.reject_uv)):
            message = f"{rejected} of {len(trials)} training trials swing more than reject_uv={config.reject_uv:g}"
            if len(set(trials.labels[swing <= config.reject_uv])) < len(set(trials.labels)):
                raise EegdlError(f"{message}, a whole class among them. The median swing is {np.median(swing):.0f} µV.")
            warn(f"{message}, and are not trained on.")
        trials = trials[swing <= config.reject_uv]
    present = tuple(name for name in trials.classes if name in trials.labels or not config.needs_labels)
    if len(present) < 2:
        raise EegdlError(
            f"Only one class is there to train on: {present[0]}. Add files with another class, or check --events "
            "and --classes."
        )
    return replace(trials, classes=present)


def _check_parts(config: Config, ensemble: Ensemble, fine_tunes: bool) -> None:
    """Try what the user has named, before any training."""
    with torch.random.fork_rng(devices=[]):
        for voter in ensemble.members.values():
            if isinstance(voter, SklearnVoter):
                voter.fresh()
            elif isinstance(voter, PriorVoter) and not config.needs_labels:
                knowledge(voter.spec)
            elif isinstance(voter, NetworkVoter):
                if not fine_tunes:
                    voter.check_start()
                spec = voter.spec
                settings = config.training_of(voter.settings)
                recipe = Recipe(
                    settings, spec.classes, torch.ones(spec.n_classes), spec.channels * len(spec.bands), spec.sfreq
                )
                if not recipe.is_plain:
                    from eegdl.training.trainer import find_logger

                    recipe.check(spec.n_samples)
                    find_logger(settings)


def in_the_models_form(trials: Trials, init: Model | None) -> tuple[Signal, Trials]:
    """Return the signal that the model will take, and `trials` in that form. Fine-tuning keeps the saved model's."""
    if init is None:
        return Signal.of(trials), trials
    signal = init.info.signal
    if unknown := set(trials.classes) - set(signal.classes):
        raise EegdlError(f"The model to fine-tune knows {listing(signal.classes)}, but not {listing(sorted(unknown))}.")
    if lacking(signal.channels, trials.channels):  # another headset
        signal = signal.of_another_headset(trials)
    return signal, signal.conform(replace(trials, classes=signal.classes), allow_nan=True)  # `usable` has seen to NaN


def priors_that_cannot_vote(ensemble: Ensemble) -> dict[str, str]:
    """By name, with the reason: a class, the electrodes or the bands are unknown to them."""
    reasons = {}
    for name, voter in ensemble.members.items():
        if isinstance(voter, PriorVoter):
            try:
                knowledge(voter.spec)
            except EegdlError as error:
                reasons[name] = str(error)
    return reasons


def check_model(config: Config, trials: Trials, init: Model | None = None) -> Ensemble:
    """Raise now whatever would keep these voters from training on trials like these. Return them, untrained."""
    resolve_device(config.training)
    trials = usable(trials, config)
    class_weights(config.training.class_weights, init.info.signal.classes if init else trials.classes, torch.ones(1))
    if init is None:
        check_selection(config, trials)
    signal, _ = in_the_models_form(trials, init)
    ensemble = build_ensemble(config, signal)
    _check_parts(config, ensemble, fine_tunes=init is not None)
    return ensemble
