"""Exports a model as one graph, for the command `eegdl export` and the function `eegdl.export`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegdl.config.base import without_numpy
from eegdl.data.options import ReadOptions
from eegdl.data.trials import Trials, concatenate
from eegdl.decoder.model import Model, in_float32
from eegdl.decoder.model_file import load_model
from eegdl.deploy.export import export_model, export_stateful
from eegdl.deploy.inputs import read_for
from eegdl.deploy.stateful.interface import Wishes, interface_for
from eegdl.errors import EegdlError, listing
from eegdl.online.monitor import conformed


@dataclass(frozen=True)
class Exported:
    """What `export` has written.

    Attributes
    ----------
    path : pathlib.Path
        The file.
    difference : float
        The largest difference between the file's probabilities and the model's.
    channels : tuple of str
        Those of its input, in order.
    n_samples : int
        Of one trial.
    sfreq : float
        In Hz.
    classes : tuple of str
        Those of its output, in order.
    step_samples : int or None
        From one call of a stateful export to the next; None if it is called for each trial.
    """

    path: Path
    difference: float
    channels: tuple[str, ...]
    n_samples: int
    sfreq: float
    classes: tuple[str, ...]
    step_samples: int | None = None


def _calibration_trials(model: Model, source: Any, options: ReadOptions) -> Trials:
    """Return `Trials`, or those of a path or a list of paths, in the form of the model's input."""
    if isinstance(source, Trials):
        return conformed(model.info, source, options.fill_missing)
    paths = [os.fspath(source)] if isinstance(source, str | os.PathLike) else source
    trial_sets = read_for(model.info, paths, options)
    return concatenate([conformed(model.info, trials, options.fill_missing) for trials in trial_sets])


@in_float32()
def run_export(model: Model, out: Path, calibrate: Any, options: ReadOptions, wishes: Wishes | None) -> Exported:
    """Export a model.

    calibrate: a new session to align it to, as `Trials` or paths, or None.
    wishes: for a stateful export; None for a plain one.
    """
    signal = model.info.signal
    interface = None
    if wishes is not None:
        interface = interface_for(model.info, wishes, max(high for _, high in model.config.filterbank.spans))
    calibration = None
    if calibrate is not None:
        calibration = _calibration_trials(model, calibrate, options)
    if interface is None:
        difference = export_model(model, out, calibration)
        return Exported(out, difference, signal.channels, signal.n_samples, signal.sfreq, signal.classes)
    difference = export_stateful(model, out, interface, calibration)
    n_samples, step_samples = interface.window_samples, interface.step_samples
    return Exported(out, difference, interface.channels, n_samples, interface.sfreq, signal.classes, step_samples)


def _fitted_model(source: Any, trust: bool) -> Model:
    """Return the model of a path, an `Evaluation` or a `Decoder`."""
    if isinstance(source, str | os.PathLike):
        return load_model(Path(source), trust)
    decoder = getattr(source, "decoder", source)
    model = getattr(decoder, "model_", None)
    if model is None:
        raise EegdlError("There is no fitted model to export. Call `fit` first, or give a run folder or model file.")
    return model


def export(
    model: Any,
    out: str | os.PathLike[str],
    *,
    calibrate: Any = None,
    trust: bool = False,
    fill_missing: bool = False,
    stateful: bool = False,
    step: float | None = None,
    sfreq: float | None = None,
    channels: Sequence[str] | None = None,
    false_per_minute: float | None = None,
) -> Exported:
    """Write a model as one graph, from trials in volts to probabilities, as `eegdl export` does.

    Parameters
    ----------
    model : Decoder, Evaluation, str or path
        A fitted decoder, the result of `train` or `tune`, or a saved model.
    out : str or path
        It ends in `.onnx` or `.pt2`.
    calibrate : Trials, path or list of paths, optional
        A new session to align to. It needs no labels.
    trust : bool
        Import the code that a saved model names.
    fill_missing : bool
        Fill in the model's channels that `calibrate` or `channels` lacks.
    stateful : bool
        Write the whole decoder, with its alignment, its checks and its command rule, as one ONNX step. The arguments
        below need this.
    step : float, optional
        Seconds from one call of a cued model to the next; by default it is called once for each trial.
    sfreq : float, optional
        The headset's rate in Hz; by default the model's.
    channels : list of str, optional
        The headset's channels, in order; by default the model's.
    false_per_minute : float, optional
        Another budget of false commands than the self-paced model was trained for.

    Returns
    -------
    Exported
        The file, and the shape of its input.

    Raises
    ------
    EegdlError
        If the model cannot be exported, or the file's probabilities would differ from its own by over 1e-4;
        for a stateful one, by over 1e-3, or in a fault or a command.

    Examples
    --------
    >>> import eegdl
    >>> decoder = eegdl.Decoder("csp-lda").fit(eegdl.simulate(20))
    >>> exported = eegdl.export(decoder, "model.onnx")
    >>> len(exported.channels), exported.n_samples, exported.difference < 1e-4
    (11, 375, True)
    """
    step, sfreq, channels, false_per_minute = without_numpy([step, sfreq, channels, false_per_minute])
    asked = {"step": step, "sfreq": sfreq, "channels": channels, "false_per_minute": false_per_minute}
    needing_stateful = [name for name, value in asked.items() if value is not None]
    if needing_stateful and not stateful:
        raise EegdlError(f"Only a stateful export takes {listing(needing_stateful)}. Add stateful=True.")
    if isinstance(channels, str):
        channels = [name.strip() for name in channels.split(",")]
    wishes = Wishes(sfreq, channels, step, false_per_minute, fill_missing) if stateful else None
    return run_export(_fitted_model(model, trust), Path(out), calibrate, ReadOptions(fill_missing=fill_missing), wishes)
