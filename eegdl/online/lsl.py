"""Lab Streaming Layer: EEG in, probabilities and commands out."""

import contextlib
import functools
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegdl.data.channels import channels_to_fill, unique_names
from eegdl.data.checks.units import volts_per_unit
from eegdl.errors import EegdlError, listing, require
from eegdl.online.commands import Command
from eegdl.online.decision import Decision
from eegdl.online.decoder import OnlineDecoder, OnlineOptions
from eegdl.online.predictor import Predictor

_STALL_SECONDS, _GAP_SECONDS, _MOST_SAMPLES = 2.0, 0.5, 1 << 14
_ANSWER_SECONDS, _MOST_STREAMS = 2.0, 64
_OTHER_TYPE = re.compile(r"acc|gyr|ppg|marker|prob|gaze|audio|telemetry", re.IGNORECASE)


@functools.cache
def _lsl() -> Any:
    """liblsl, with its start-up chatter turned off unless the user has a config file for it."""
    lsl = require("mne_lsl.lsl", "lsl")
    files = [folder / "lsl_api.cfg" for folder in (Path(), Path("~/lsl_api").expanduser(), Path("/etc/lsl_api"))]
    if "LSLAPICFG" not in os.environ and not any(file.exists() for file in files):
        with contextlib.suppress(AttributeError, NotImplementedError):  # before liblsl 1.17.7
            lsl.set_config_content("[log]\nlevel = -1\n")
    return lsl


class Publisher:
    """An outlet with one channel for each class, and with `commands` a marker stream beside it."""

    def __init__(self, name: str, classes: Sequence[str], commands: bool = False) -> None:
        info = _lsl().StreamInfo(name, "Probabilities", len(classes), 0.0, "float32", f"eegdl-{uuid.uuid4().hex}")
        info.set_channel_names(list(classes))
        self._outlet = _lsl().StreamOutlet(info)
        if commands:
            info = _lsl().StreamInfo(f"{name}-commands", "Markers", 1, 0.0, "string", f"eegdl-{uuid.uuid4().hex}")
            self._markers = _lsl().StreamOutlet(info)

    def publish(self, decision: Decision, command: Command | None = None) -> None:
        self._outlet.push_sample(decision.probabilities.astype(np.float32))
        if command:
            self._markers.push_sample([command.command])


class _Layout(NamedTuple):
    channels: list[str]
    sfreq: float
    scales: list[float | None]  # each channel's volts per unit


def _scale(unit: str | None) -> float | None:
    text = str(unit or "")
    return 10.0 ** int(text) if text in ("0", "-3", "-6", "-9") else volts_per_unit(text)  # mne-lsl's powers of ten


def _describe(info: Any, given: Sequence[str] | None, unit: str | None, sfreq: float | None) -> _Layout:
    names = given or info.get_channel_names() or [""] * info.n_channels
    if len(names) != info.n_channels:
        raise EegdlError(
            f"The stream has {info.n_channels} channels, but {len(names)} names. Name them all, in "
            "order, by --channels."
        )
    if not (rate := info.sfreq or sfreq):
        raise EegdlError(f"The stream '{info.name}' states no rate. Give it with --sfreq, or choose the EEG stream.")
    if unit and _scale(unit) is None:
        raise EegdlError(f"Unknown unit '{unit}'. Choose from: V, mV, uV, nV.")
    units = [unit] * len(names) if unit else info.get_channel_units() or []
    scales = [_scale(text) for text in (units if len(units) == len(names) else [""] * len(names))]
    return _Layout(unique_names([name or "" for name in names]), float(rate), scales)


def _candidates(first: list[Any], name: str) -> Iterator[Any]:
    """A search returns on the first answer. Unless that is the EEG, wait for the others."""
    yield from (stream for stream in first if stream.stype.lower() == "eeg")
    later = _lsl().resolve_streams(timeout=_ANSWER_SECONDS, name=name, minimum=_MOST_STREAMS) if first else []
    streams = sorted({stream.uid: stream for stream in first + later}.values(), key=lambda s: s.stype.lower() != "eeg")
    yield from [stream for stream in streams if not _OTHER_TYPE.match(stream.stype)] or streams


def _connect(name: str, seconds: float, describe: Callable[[Any], _Layout]) -> tuple[Any, _Layout] | None:
    """Open the stream of that name which `describe` accepts, those of type EEG first: a Muse names all its alike."""
    found, refusals = _lsl().resolve_streams(timeout=seconds, name=name), dict[str, str]()
    for stream in _candidates(found, name):
        try:
            inlet = _lsl().StreamInlet(stream, max_buffered=30, recover=False)
            inlet.open_stream(timeout=5)
            inlet.uid = stream.uid  # a restarted source has another
            return inlet, describe(inlet.get_sinfo(timeout=5))
        except (RuntimeError, TimeoutError):
            continue  # it went away between answering and being opened
        except EegdlError as error:
            refusals[stream.uid] = f"The stream '{name}' of type '{stream.stype}' does not fit. {error}"
    if refusals:
        raise EegdlError("\n".join(refusals.values()))
    return None


class _Pulled(NamedTuple):
    samples: np.ndarray  # (channels, samples)
    stamps: np.ndarray
    is_broken: bool  # a broken inlet never delivers again, even if its source lives on


def _pull(inlet: Any, n_channels: int) -> _Pulled:
    """Take all that has arrived."""
    chunks = [np.zeros((0, n_channels))]
    stamps = [np.zeros(0)]
    is_broken = False
    try:
        while len((pulled := inlet.pull_chunk(timeout=0.0, max_samples=_MOST_SAMPLES))[1]):
            chunks.append(np.array(pulled[0], float))
            stamps.append(np.array(pulled[1]))
    except RuntimeError:
        is_broken = True
    return _Pulled(np.concatenate(chunks).T, np.concatenate(stamps), is_broken)


def _still_answers(inlet: Any, name: str) -> bool:
    return any(stream.uid == inlet.uid for stream in _lsl().resolve_streams(timeout=1.0, name=name))


def listen(
    predictor: Predictor,
    name: str,
    options: OnlineOptions,
    *,
    channels: Sequence[str] | None = None,
    unit: str | None = None,
    sfreq: float | None = None,
    wait: float = 10.0,
    seconds: float | None = None,
    tell: Callable[[str], None] = print,
) -> Iterator[Decision]:
    """Decode the stream `name` for `seconds`, or for ever. A stream that stalls or drops is looked for again.

    The decisions' times count from the first sample, and run on through every gap and reconnection.
    """

    def describe(info: Any) -> _Layout:
        layout = _describe(info, channels, unit, sfreq)
        channels_to_fill(predictor.info.signal.channels, layout.channels, options.fill_missing, predictor.info.fills)
        return layout

    if (opened := _connect(name, wait, describe)) is None:
        others = [stream.name for stream in _lsl().resolve_streams(timeout=1.0)]
        raise EegdlError(f"No LSL stream named '{name}' answered within {wait:g} s. Streams found: {listing(others)}.")
    inlet, layout = opened
    decoder = OnlineDecoder(predictor, *layout, options)
    tell(f"Listening to '{name}': {len(layout.channels)} channels at {layout.sfreq:g} Hz.")
    heard = time.monotonic()
    last_stamp = np.nan
    stalled = False
    end = heard + (np.inf if seconds is None else seconds)
    while time.monotonic() < end:
        if inlet is None:
            with contextlib.suppress(EegdlError):  # a headset's other streams may come back first
                if opened := _connect(name, 1.0, describe):
                    if opened[1] != layout:
                        decoder.change_source(*opened[1])
                    inlet, layout = opened
            continue
        chunk, stamps, is_broken = _pull(inlet, len(layout.channels))
        if not len(stamps):
            if stalled and (is_broken or not _still_answers(inlet, name)):
                tell(f"The stream '{name}' was lost. Looking for it again.")
                inlet = None
            elif not stalled and time.monotonic() - heard > _STALL_SECONDS:
                tell(f"The stream '{name}' has stalled. Waiting for it.")
                stalled = True
            time.sleep(0.02 if stalled else 0.005)
            continue
        now = time.monotonic()
        gaps = np.flatnonzero(np.diff(stamps, prepend=last_stamp) > _GAP_SECONDS)
        first = gaps[-1] if len(gaps) else 0
        if stalled:
            tell(f"The stream '{name}' is back.")
        elif len(gaps):
            tell(f"The stream '{name}' has a gap. Waiting for a whole window.")
        has_begun = not np.isnan(last_stamp)
        if has_begun and (stalled or len(gaps)):
            # By this machine's clock: the source's may have been set anew.
            decoder.restart(lost_seconds=now - heard - len(stamps[first:]) / layout.sfreq)
        heard = now
        last_stamp = stamps[-1]
        stalled = False
        yield from decoder.push(chunk[:, first:], newest_only=True, stamps=stamps[first:])
