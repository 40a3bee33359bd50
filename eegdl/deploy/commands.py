"""Gives a self-paced model's commands, for pushed samples and for files. With ONNX, none of it needs torch."""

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
from eegdl.errors import EegdlError, naming_missing_packages, warn
from eegdl.online.commands import Command, checked_threshold
from eegdl.online.decision import Decision, filling_remark
from eegdl.online.decoder import OnlineDecoder, OnlineOptions, replay
from eegdl.online.faults import MESSAGES, Fault
from eegdl.online.predictor import Predictor

_PADDING_SECONDS = 1.5  # many files end with constant samples, which fill their last block


def _commands_of(decisions: Sequence[Decision]) -> list[Command]:
    return [decision.command for decision in decisions if decision.command]


def commands_in(
    predictor: Predictor, recording: Recording, false_per_minute: float | None, align: str | None
) -> list[Command]:
    """Replay a recording and return its commands. Warn of electrodes filled in, and if most windows have a fault."""
    options = OnlineOptions.for_commands(predictor.info, align, false_per_minute=false_per_minute)
    decisions = list(replay(predictor, recording, options))

    remark = filling_remark(decisions, predictor.info.signal.channels, recording.name)
    if remark:
        warn(remark)
    stops = [decision.end for decision in decisions if decision.code is Fault.STOPPED]
    if stops and stops[0] < decisions[-1].end - _PADDING_SECONDS:
        count = f"{len(stops)} of {len(decisions)} windows of {recording.name}"
        warn(f"{count} could give no command, as {MESSAGES[Fault.STOPPED]}. The first ends at {stops[0]:.1f} s.")
    faults = Counter(decision.fault for decision in decisions if decision.fault)
    if faults.total() > len(decisions) / 2:
        commonest_fault, _ = faults.most_common(1)[0]
        warn(f"Most windows of {recording.name} could give no command, as {commonest_fault}.")
    return _commands_of(decisions)


def _predictor_of(model: Any, trust: bool) -> Predictor:
    """Open the model at a path, or take that of a fitted `Decoder`."""
    if isinstance(model, str | os.PathLike):
        with naming_missing_packages():
            return open_predictor(Path(model), trust)
    predictor = getattr(model, "model_", None)
    if predictor is None:
        raise EegdlError("Give a self-paced run folder, model file or export, or a fitted Decoder.")
    return predictor


class CommandDecoder:
    """Takes samples as they come, and gives a self-paced model's commands.

    Parameters
    ----------
    model : str, path or Decoder
        A self-paced run folder, model file or export, or a fitted decoder. An ONNX export needs no torch.
    channels : list of str, optional
        Those of the chunks, in order; by default the model's, or those that a stateful export was built for.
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
    state : array or bytes, optional
        An earlier decoder's `state`, to go on with its session. `false_per_minute` overrides its threshold.

    Attributes
    ----------
    fault : str
        Why the latest window could give no command; `""` if it could.
    fault_code : int
        The same as a stateful export's number; 0 for none.
    filled : tuple of str
        The electrodes that were filled in for the latest window.

    Raises
    ------
    EegdlError
        If the model is not self-paced, or a channel that it needs is missing, or `state` is of another model.

    Examples
    --------
    >>> import eegdl
    >>> decoder = eegdl.CommandDecoder("control", unit="uV")  # from `eegdl train DATA --self-paced --out control`
    >>> decoder.fault, decoder.filled
    ('', ())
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
        state: Any = None,
    ) -> None:
        predictor = _predictor_of(model, trust)
        scale = volts_per_unit(unit)
        if scale is None:
            raise EegdlError(f"Unknown unit '{unit}'. Choose from: V, mV, uV, nV.")
        info = predictor.info
        self.channels = tuple(predictor.channels if channels is None else channels)
        self.sfreq = sfreq or info.signal.sfreq
        options = OnlineOptions.for_commands(info, None, fill_missing, false_per_minute)
        self._decoder = OnlineDecoder(predictor, self.channels, self.sfreq, scale, options)
        if state is not None:
            asked_threshold = self.threshold
            self._decoder.steps.resume(state)
            if false_per_minute is not None:
                self.threshold = asked_threshold
        self._evidence = np.zeros(len(info.signal.classes) - 1)
        self.fault = ""
        self.fault_code = 0
        self.filled: tuple[str, ...] = ()

    @property
    def threshold(self) -> float:
        """The `evidence` at which a command fires. A value that is set holds from the next window on."""
        return self._decoder.steps.threshold

    @threshold.setter
    def threshold(self, value: float) -> None:
        self._decoder.steps.threshold = checked_threshold(value)

    @property
    def state(self) -> np.ndarray:
        """All that the session has learnt, and how far its threshold is from the model's, as a vector of float32.

        Save it, and give it to a new decoder as `state`. It is the same vector that a stateful export takes.
        """
        return self._decoder.steps.state()

    @property
    def evidence(self) -> dict[str, float]:
        """Each command's, to show against `threshold`. It is NaN while `fault` says what is wrong with the signal."""
        return dict(zip(self._decoder.signal.classes[1:], self._evidence.tolist(), strict=True))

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
        >>> decoder = eegdl.CommandDecoder("control")  # from `eegdl train DATA --self-paced --out control`
        >>> ten_lost_seconds = np.full((len(decoder.channels), round(10 * decoder.sfreq)), np.nan)
        >>> decoder.push(ten_lost_seconds)
        []
        >>> decoder.fault
        'the window holds NaN samples'
        """
        samples = np.asarray(chunk, float)
        if samples.ndim != 2 or len(samples) != len(self.channels):
            raise EegdlError(f"A chunk must be {len(self.channels)} channels x samples, found shape {samples.shape}.")
        with naming_missing_packages():  # another rate needs SciPy
            decisions = self._decoder.push(samples)
        if decisions:
            latest = decisions[-1]
            self._evidence = latest.evidence
            self.fault = latest.fault
            self.fault_code = int(latest.code)
            self.filled = ()
            if not latest.fault:
                self.filled = failed_names(self._decoder.signal.channels, latest.states)
        if self.fault_code == Fault.SCALE:
            warn(f"No commands can be given, as {self.fault}.")
        return _commands_of(decisions)
