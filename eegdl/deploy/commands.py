"""Commands from a self-paced model: from pushed samples, and from files. With ONNX, none of it needs torch."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eegdl.cleaning.states import failed_names
from eegdl.data.checks.units import volts_per_unit
from eegdl.data.recording import Recording
from eegdl.deploy.runtime import open_predictor
from eegdl.errors import EegdlError, warn
from eegdl.online.commands import Command, CommandRule
from eegdl.online.decision import filling_remark
from eegdl.online.decoder import SCALE_FAULT, OnlineDecoder, OnlineOptions, replay
from eegdl.online.predictor import Predictor


def command_rule(predictor: Predictor, false_per_minute: float | None) -> CommandRule:
    if (calibration := predictor.info.commands) is None:
        raise EegdlError("This model was trained on cued trials, and gives no commands. Train one with --self-paced.")
    return CommandRule(calibration, predictor.info.signal.classes, false_per_minute)


def commands_in(
    predictor: Predictor, recording: Recording, false_per_minute: float | None, align: str | None
) -> list[Command]:
    rule = command_rule(predictor, false_per_minute)
    decisions = list(replay(predictor, recording, OnlineOptions.for_commands(predictor.info, align)))
    found = [rule.update(decision.end, decision.sound) for decision in decisions]
    faults = Counter(decision.fault for decision in decisions)
    if remark := filling_remark(decisions, predictor.info.signal.channels, recording.name):
        warn(remark)
    if faults.pop("", 0) < 0.5 * len(found):
        warn(f"Most windows of {recording.name} could give no command, as {faults.most_common(1)[0][0]}.")
    return [command for command in found if command]


class CommandDecoder:
    """Takes samples as they come, and gives a self-paced model's commands.

    Parameters
    ----------
    model : str, path or Decoder
        A self-paced run folder, model file or export, or a fitted decoder. An ONNX export needs no torch.
    channels : list of str, optional
        Those of the chunks, in order; by default the model's.
    sfreq : float, optional
        The chunks' rate in Hz; by default the model's.
    unit : {"V", "mV", "uV", "nV"}
        That of the chunks.
    false_per_minute : float, optional
        Another budget of false commands for each idle minute than the model was trained for.
    trust : bool
        Import the code that a saved model names.
    fill_missing : bool
        Fill in the model's channels that are not among `channels`.

    Attributes
    ----------
    threshold : float
        The `evidence` at which a command fires.
    fault : str
        Why the latest window could give no command; `""` if it could.
    filled : tuple of str
        The electrodes that were filled in for the latest window.

    Raises
    ------
    EegdlError
        If the model is not self-paced, or a channel that it needs is missing.

    Examples
    --------
    >>> import eegdl
    >>> decoder = eegdl.CommandDecoder("control", unit="uV")  # from `eegdl train DATA --self-paced --out control`
    >>> decoder.channels, decoder.sfreq
    (('Fp1', 'C3', 'Cz', 'C4'), 100.0)
    """

    def __init__(
        self,
        model: Any,
        *,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
        unit: str = "V",
        false_per_minute: float | None = None,
        trust: bool = False,
        fill_missing: bool = False,
    ) -> None:
        is_path = isinstance(model, str | os.PathLike)
        predictor = open_predictor(Path(model), trust) if is_path else getattr(model, "model_", None)
        if predictor is None:
            raise EegdlError("Give a self-paced run folder, model file or export, or a fitted Decoder.")
        if (scale := volts_per_unit(unit)) is None:
            raise EegdlError(f"Unknown unit '{unit}'. Choose from: V, mV, uV, nV.")
        self._rule = command_rule(predictor, false_per_minute)
        info = predictor.info
        self.channels = tuple(info.signal.channels if channels is None else channels)
        self.sfreq = sfreq or info.signal.sfreq
        options = OnlineOptions.for_commands(info, fill_missing=fill_missing)
        self._decoder = OnlineDecoder(predictor, self.channels, self.sfreq, scale, options)
        self.threshold = self._rule.threshold
        self.fault = ""
        self.filled: tuple[str, ...] = ()

    @property
    def evidence(self) -> dict[str, float]:
        """Each command's, to show against `threshold`. It is NaN while `fault` says what is wrong with the signal."""
        return dict(zip(self._rule.names, self._rule.evidence.tolist(), strict=True))

    def push(self, chunk: Any) -> list[Command]:
        """Take in the next samples.

        Parameters
        ----------
        chunk : array, shape (n_channels, n_samples)
            Of any length, in the decoder's `unit`. Give NaN for samples that were lost.

        Returns
        -------
        list of Command
            Those that these samples complete; most often none.

        Raises
        ------
        EegdlError
            If the chunk has another shape.

        Examples
        --------
        >>> import eegdl, numpy as np
        >>> decoder = eegdl.CommandDecoder("control")
        >>> decoder.push(np.full((4, 300), np.nan))
        []
        >>> decoder.fault
        'the window holds NaN samples'
        """
        samples = np.asarray(chunk, float)
        if samples.ndim != 2 or len(samples) != len(self.channels):
            raise EegdlError(f"A chunk must be {len(self.channels)} channels x samples, found shape {samples.shape}.")
        decisions = self._decoder.push(samples)
        if decisions:
            self.fault = decisions[-1].fault
            self.filled = () if self.fault else failed_names(self._decoder.signal.channels, decisions[-1].states)
        if self.fault == SCALE_FAULT:
            warn(f"No commands can be given, as {self.fault}.")
        return [found for decision in decisions if (found := self._rule.update(decision.end, decision.sound))]
