"""`eegdl export`, and `eegdl.export`."""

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


def run_export(model: Model, out: Path, calibrate: Any, options: ReadOptions) -> Exported:
    signal = model.info.signal
    if calibrate is not None and not isinstance(calibrate, Trials):
        paths = [os.fspath(calibrate)] if isinstance(calibrate, str | os.PathLike) else calibrate
        calibrate = concatenate(
            [conformed(model.info, part, options.fill_missing) for part in read_for(model.info, paths, options)]
        )
    elif calibrate is not None:
        calibrate = conformed(model.info, calibrate, options.fill_missing)
    difference = export_model(model, out, calibrate)
    return Exported(out, difference, signal.channels, signal.n_samples, signal.sfreq, signal.classes)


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
    is_path = isinstance(model, str | os.PathLike)
    fitted = load_model(Path(model), trust) if is_path else getattr(getattr(model, "decoder", model), "model_", None)
    if fitted is None:
        raise EegdlError("There is no fitted model to export. Call `fit` first, or give a run folder or model file.")
    return run_export(fitted, Path(out), calibrate, ReadOptions(fill_missing=fill_missing))
