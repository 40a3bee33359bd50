"""Reads EEG from Lab Streaming Layer (LSL)."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from eegdl.errors import EegdlError, listing, warn
from eegdl.live.clock import CLOCK
from eegdl.live.liblsl import liblsl, lsl_clock_lead
from eegdl.live.sources.base import Chunk, Layout, LayoutCheck, Source, Stated
from eegdl.live.sources.device import Connection, DeviceSource
from eegdl.live.sources.status_channels import StatusChannels

_MOST_SAMPLES = 1 << 14  # in one pull
_BUFFER_SECONDS = 30
_ANSWER_SECONDS = 2.0
_OPENING_SECONDS = 5.0
_SEARCH_SECONDS = 1.0  # for a stream that has stalled or is lost, and for the names in an error
_MOST_STREAMS = 64  # a search for so many lasts its whole time
_NOT_EEG_TYPE = re.compile(r"acc|gyr|ppg|marker|prob|gaze|audio|telemetry", re.IGNORECASE)

# UnicornLSL states no names and no unit, and is known by its type, width and rate.
_UNICORN_STREAM = ("data", 17, 250)
_UNICORN_ELECTRODES = ["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"]
_UNICORN_OTHERS = ["AccX", "AccY", "AccZ", "GyroX", "GyroY", "GyroZ", "Battery", "Counter", "Validation"]


def _for_each_channel(info: Any, texts: list[str | None] | None) -> list[str]:
    if texts and len(texts) == info.n_channels:
        return [text or "" for text in texts]
    return [""] * int(info.n_channels)


def _is_unicorn(info: Any) -> bool:
    if (info.stype.lower(), info.n_channels, info.sfreq) != _UNICORN_STREAM:
        return False
    return not any(_for_each_channel(info, info.get_channel_names()))


def _checked_layout(info: Any, stated: Stated, check: LayoutCheck) -> Layout:
    if info.dtype == "string":
        raise EegdlError("It carries text, and no signal.")
    names = _for_each_channel(info, info.get_channel_names())
    units = _for_each_channel(info, info.get_channel_units())
    if not _is_unicorn(info):
        layout = stated.layout(info.name, names, info.sfreq, units)
        check(layout)
        return layout

    unicorn_units = ["uV"] * len(_UNICORN_ELECTRODES) + [""] * len(_UNICORN_OTHERS)
    layout = stated.layout(info.name, _UNICORN_ELECTRODES + _UNICORN_OTHERS, info.sfreq, unicorn_units)
    try:
        check(layout)
    except EegdlError as refusal:
        # A model may know these channels by their numbers, as EEG1 and so on.
        try:
            layout = stated.layout(info.name, names, info.sfreq, units)
            check(layout)
        except EegdlError:
            raise refusal from None
    return layout


class _Inlet(Connection):
    def __init__(self, stream: Any, stated: Stated, check: LayoutCheck) -> None:
        self._stream = stream
        self._inlet = liblsl().StreamInlet(stream, max_buffered=_BUFFER_SECONDS, recover=False)
        self._inlet.open_stream(timeout=_OPENING_SECONDS)
        info = self._inlet.get_sinfo(timeout=_OPENING_SECONDS)
        self.layout = _checked_layout(info, stated, check)
        self.is_unicorn = _is_unicorn(info)
        own_names = _for_each_channel(info, info.get_channel_names())
        self._status = StatusChannels(_UNICORN_ELECTRODES + _UNICORN_OTHERS if self.is_unicorn else own_names)
        self._is_broken = False  # then it never delivers again, even if its source lives on
        self._clock_correction = 0.0
        self._update_correction(timeout=_ANSWER_SECONDS)

    def _update_correction(self, timeout: float) -> None:
        """Estimate the seconds from the clock of the source's machine to LSL's on this one.

        Only the first estimate takes time.
        """
        with contextlib.suppress(TimeoutError, RuntimeError):
            self._clock_correction = self._inlet.time_correction(timeout=timeout)

    def read(self) -> Chunk | None:
        try:
            samples, stamps = self._inlet.pull_chunk(timeout=0.0, max_samples=_MOST_SAMPLES)
        except RuntimeError:
            self._is_broken = True
            return None
        if not len(stamps):
            return None
        self._update_correction(timeout=0.0)
        stamps = np.array(stamps) + self._clock_correction - lsl_clock_lead()
        chunk = Chunk.whole(np.array(samples, float).T, stamps, self.layout, CLOCK.now())
        return self._status.with_losses(chunk)

    def is_alive(self, silent_seconds: float) -> bool:
        if self._is_broken:
            return False
        answering = liblsl().resolve_streams(timeout=_SEARCH_SECONDS, name=self._stream.name)
        return any(stream.uid == self._stream.uid for stream in answering)  # a restarted source has another


def _is_eeg(stream: Any) -> bool:
    return bool(stream.stype.lower() == "eeg")


def _candidates(name: str, seconds: float) -> Iterator[Any]:
    """Yield the streams of that name, those of type EEG first.

    A search returns on the first answer. The others are waited for only if that is no EEG, or the caller goes on.
    Streams whose type shows them to be something else come only if all are such.
    """
    first_answers = liblsl().resolve_streams(timeout=seconds, name=name)
    if not first_answers:
        return
    yield from filter(_is_eeg, first_answers)
    later_answers = liblsl().resolve_streams(timeout=_ANSWER_SECONDS, name=name, minimum=_MOST_STREAMS)
    by_uid = {stream.uid: stream for stream in first_answers + later_answers}
    streams = sorted(by_uid.values(), key=_is_eeg, reverse=True)
    possibly_eeg = [stream for stream in streams if not _NOT_EEG_TYPE.match(stream.stype)]
    yield from possibly_eeg or streams


def _connect(name: str, seconds: float, stated: Stated, check: LayoutCheck) -> _Inlet | None:
    """Open the stream of that name which `check` accepts, those of type EEG first: a Muse names all its alike."""
    refusals = {}
    for stream in _candidates(name, seconds):
        try:
            return _Inlet(stream, stated, check)
        except (RuntimeError, TimeoutError):
            continue  # it went away between answering and being opened
        except EegdlError as error:
            refusals[stream.uid] = f"The stream '{name}' of type '{stream.stype}' does not fit. {error}"
    if refusals:
        raise EegdlError("\n".join(refusals.values()))
    return None


def find_streams(seconds: float) -> list[Any]:
    """Return the description of each stream that answers within so long."""
    return list(liblsl().resolve_streams(timeout=seconds))


def open_lsl(name: str, stated: Stated, check: LayoutCheck, wait: float) -> Source:
    """Open the stream of that name. wait: the seconds to look for it."""
    inlet = _connect(name, wait, stated, check)
    if inlet is None:
        others = listing(stream.name for stream in find_streams(_SEARCH_SECONDS))
        raise EegdlError(f"No LSL stream named '{name}' answered within {wait:g} s. Streams found: {others}.")
    if inlet.is_unicorn and not stated.channels:
        electrodes = ", ".join(inlet.layout.channels[: len(_UNICORN_ELECTRODES)])
        warn(
            f"The stream '{name}' names no channels, and looks like a Unicorn's. Its first eight are taken to be "
            f"{electrodes}. If they are not, name them by --channels."
        )
    return DeviceSource(name, inlet, lambda: _connect(name, _SEARCH_SECONDS, stated, check))
