"""Exports a model as one graph, for the command `eegdl export` and the function `eegdl.export`."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegdl.data.options import ReadOptions
from eegdl.data.trials import Trials, concatenate
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import load_model
from eegdl.deploy.export import export_model
from eegdl.deploy.inputs import read_for
from eegdl.errors import EegdlError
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
    """

    path: Path
    difference: float
    channels: tuple[str, ...]
    n_samples: int
    sfreq: float
    classes: tuple[str, ...]


def _calibration_trials(model: Model, source: Any, options: ReadOptions) -> Trials:
    """Return `Trials`, or those of a path or a list of paths, in the form of the model's input."""
    if isinstance(source, Trials):
        return conformed(model.info, source, options.fill_missing)
    paths = [os.fspath(source)] if isinstance(source, str | os.PathLike) else source
    trial_sets = read_for(model.info, paths, options)
    return concatenate([conformed(model.info, trials, options.fill_missing) for trials in trial_sets])


def run_export(model: Model, out: Path, calibrate: Any, options: ReadOptions) -> Exported:
    """Export a model. calibrate: a new session to align it to, as `Trials` or paths, or None."""
    calibration = None
    if calibrate is not None:
        calibration = _calibration_trials(model, calibrate, options)
    difference = export_model(model, out, calibration)
    signal = model.info.signal
    return Exported(out, difference, signal.channels, signal.n_samples, signal.sfreq, signal.classes)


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
    model: Any, out: str | os.PathLike[str], *, calibrate: Any = None, trust: bool = False, fill_missing: bool = False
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
        Fill in the model's channels that `calibrate` lacks.

    Returns
    -------
    Exported
        The file, and the shape of its input.

    Raises
    ------
    EegdlError
        If the model cannot be exported, or the file's probabilities would differ from its own by over 1e-4.

    Examples
    --------
    >>> import eegdl
    >>> decoder = eegdl.Decoder("csp-lda").fit(eegdl.simulate(20))
    >>> exported = eegdl.export(decoder, "model.onnx")
    >>> len(exported.channels), exported.n_samples, exported.difference < 1e-4
    (11, 375, True)
    """
    return run_export(_fitted_model(model, trust), Path(out), calibrate, ReadOptions(fill_missing=fill_missing))
