"""Decodes a live source, and gives a decision for every step, through its gaps, stalls and reconnections."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from eegdl.data.electrodes.channels import channels_to_fill
from eegdl.live.clock import CLOCK
from eegdl.live.sources.base import Chunk, Layout, Source
from eegdl.live.sources.opening import SourceRequest
from eegdl.live.timeline import MOST_JITTER, Piece, Timeline
from eegdl.online.decision import Decision
from eegdl.online.decoder import OnlineDecoder, OnlineOptions
from eegdl.online.faults import Fault
from eegdl.online.predictor import Predictor

_POLL_SECONDS = 0.005
_HEAD_START = 0.5  # seconds; once samples are overdue, the steps that were due within so long are given up at once
_ROUNDING = 1e-6  # seconds

# Why a step has no window.
_STALLED = "the stream has stalled"
_LOST = "the stream is lost"
_GAP = "the signal has a gap"
_REFILLING = "waiting for a whole window after a gap"


class _Listener:
    """Passes a source's samples through a timeline, one for each connection, and on to the decoder."""

    def __init__(self, decoder: OnlineDecoder, source: Source, on_message: Callable[[str], None]) -> None:
        self._decoder = decoder
        self._source = source
        self._on_message = on_message
        self._layout = source.layout
        self._timeline = Timeline(len(self._layout.channels), self._layout.sfreq)
        self._n_slots = 0  # of the timeline, that the decoder has had
        self._is_stalled = False
        self._is_lost = False
        self._is_refilling = False
        self._starts_anew = False  # with the next piece, as after a stall
        # In the decisions' time.
        self._timeline_start = 0.0
        self._next_step = decoder.next_time  # the end of the first step that has had no decision
        # On the live clock.
        now = CLOCK.now()
        self._last_poll = now
        self._last_arrival = now
        self._last_decoded_arrival = now

    def poll(self) -> Iterator[Decision]:
        """Take in what has arrived, and yield the decisions that are due."""
        now = CLOCK.now()
        is_behind = now - self._last_poll > self._timeline.patience  # decoding, or its consumer, took that long
        self._last_poll = now
        chunk = self._source.pull()
        if chunk:
            self._receive(chunk)
        for piece in self._timeline.place(now):
            yield from self._decode(piece, is_behind)
        if not is_behind:  # else the source's thread may have been held up too
            self._report_silence(now)
            yield from self._overdue_steps(now)

    def _tell(self, news: str) -> None:
        self._on_message(f"The stream '{self._source.name}' {news}")

    def _report_silence(self, now: float) -> None:
        if not self._is_stalled and now - self._last_arrival > self._timeline.stall_seconds:
            self._tell("has stalled. Waiting for it.")
            self._is_stalled = True
        elif self._is_stalled and self._source.is_lost and not self._is_lost:
            self._tell("was lost. Looking for it again.")
            self._is_lost = True

    def _receive(self, chunk: Chunk) -> None:
        if self._is_stalled:
            self._tell("is back.")
            self._starts_anew = True
        self._is_stalled = False
        self._is_lost = False
        if not self._n_slots or chunk.layout is not self._layout:
            self._begin_timeline(chunk)
        self._last_arrival = chunk.arrived
        self._timeline.add(chunk)

    def _begin_timeline(self, chunk: Chunk) -> None:
        """Start on a connection's first chunk. The time since the one before counts by this machine's clock."""
        layout = chunk.layout
        if layout != self._layout:
            self._decoder.change_source(layout.channels, layout.sfreq, layout.scales)
        has_time_begun = self._n_slots > 0 or self._next_step > self._decoder.window_samples / layout.sfreq + _ROUNDING
        if has_time_begun:
            silent_seconds = chunk.arrived - self._last_decoded_arrival - len(chunk.stamps) / layout.sfreq
            self._timeline_start = self._decoder.time + max(0.0, silent_seconds)
        self._starts_anew = has_time_begun
        self._layout = layout
        self._timeline = Timeline(len(layout.channels), layout.sfreq)
        self._n_slots = 0

    def _clock_fault(self) -> str:
        """Say what is wrong with the rate; "" if nothing is."""
        rate = self._timeline.wrong_rate
        if rate is None:
            return ""
        cause = f"the stream's rate is not the stated {self._layout.sfreq:g} Hz"
        if rate < self._layout.sfreq:
            cause = f"samples are being lost, or {cause}"
        return f"about {rate:.0f} samples come each second: {cause}"

    def _decode(self, piece: Piece, is_behind: bool) -> Iterator[Decision]:
        decoder = self._decoder
        clock_fault = self._clock_fault()
        if self._starts_anew or piece.first > self._n_slots:
            if not (self._starts_anew or self._is_refilling or clock_fault):
                self._tell("has a gap. Waiting for a whole window.")
            onset = self._timeline_start + piece.first / decoder.sfreq
            decoder.restart(lost_seconds=onset - decoder.time, at_once=self._starts_anew)
            self._starts_anew = False
            self._is_refilling = True
            yield from self._steps_before_next_window(decoder.time, _GAP)

        n_samples = piece.samples.shape[1]
        self._n_slots = piece.first + n_samples
        self._last_decoded_arrival = self._last_arrival
        yield from self._steps_before_next_window(decoder.time + n_samples / decoder.sfreq, _REFILLING)
        for decision in decoder.push(piece.samples, newest_only=is_behind, clock_fault=clock_fault):
            self._is_refilling = False
            self._next_step = decision.end + decoder.step_seconds
            yield decision

    def _pass_over(self, until: float, reason: str) -> Iterator[Decision]:
        """Yield a decision without a window for each step up to that time.

        Samples that come at too slow a rate look like one gap after another. Then the rate is named as the fault.
        """
        is_flowing = self._last_poll - self._last_arrival <= self._timeline.patience
        clock_fault = self._clock_fault() if is_flowing else ""
        while self._next_step <= until + _ROUNDING:
            decision = self._decoder.pass_over(self._next_step, reason)
            self._next_step += self._decoder.step_seconds
            if clock_fault:
                decision = replace(decision, code=Fault.CLOCK, fault=clock_fault, is_from_signal=True)
            yield decision

    def _steps_before_next_window(self, until: float, reason: str) -> Iterator[Decision]:
        """Pass over the steps up to that time that a gap has left without a window."""
        last_without_window = self._decoder.next_time - self._decoder.step_seconds / 2
        return self._pass_over(min(until, last_without_window), reason)

    def _overdue_steps(self, now: float) -> Iterator[Decision]:
        """Pass over the steps for which the samples should long have come."""
        decoder = self._decoder
        overdue_seconds = now - self._last_decoded_arrival - self._timeline.patience
        if overdue_seconds <= 0:
            return
        until = decoder.time + overdue_seconds + min(decoder.step_seconds, _HEAD_START)
        lateness = self._timeline.lateness
        if lateness is None:
            yield from self._pass_over(until, _LOST if self._source.is_lost else _STALLED)
        elif lateness > MOST_JITTER:
            # The samples that wait follow a gap. The windows that they will fill are not given up.
            first_whole_window = decoder.time + lateness + decoder.window_samples / decoder.sfreq
            yield from self._pass_over(min(until, first_whole_window - decoder.step_seconds / 2), _GAP)


def listen(
    predictor: Predictor,
    request: SourceRequest,
    options: OnlineOptions,
    *,
    seconds: float | None = None,
    on_message: Callable[[str], None] = print,
) -> Iterator[Decision]:
    """Decode a source for `seconds`, or for ever. One that stalls or drops is looked for again.

    The decisions' times count from the first sample, and run on through every gap and reconnection.
    A step without a window gets a decision too, with `Fault.LOST`, and `is_from_signal` is then False.
    on_message: takes a line on each change of the source's state.
    """
    info = predictor.info

    def check(layout: Layout) -> None:
        channels_to_fill(info.signal.channels, layout.channels, options.fill_missing, info.fills)

    classes = info.signal.classes
    if info.commands:
        classes = classes[1:]  # without idle
    with contextlib.closing(request.open(check, classes, has_cues=False)) as source:
        layout = source.layout
        decoder = OnlineDecoder(predictor, layout.channels, layout.sfreq, layout.scales, options)
        on_message(f"Listening to {source.describe()}")
        listener = _Listener(decoder, source, on_message)
        end = np.inf if seconds is None else CLOCK.now() + seconds
        while CLOCK.now() < end:
            yield from listener.poll()
            CLOCK.sleep(_POLL_SECONDS)
