"""Decodes a live source, through its stalls and reconnections."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from eegdl.data.electrodes.channels import channels_to_fill
from eegdl.live.clock import CLOCK
from eegdl.live.sources.base import STALL_SECONDS, Chunk, Layout, Source
from eegdl.live.sources.opening import SourceRequest
from eegdl.online.decision import Decision
from eegdl.online.decoder import OnlineDecoder, OnlineOptions
from eegdl.online.predictor import Predictor

_GAP_SECONDS = 0.5  # between two stamps; after a longer step, decoding starts anew
_POLL_SECONDS = 0.005


def _chunks(source: Source, seconds: float | None, on_message: Callable[[str], None]) -> Iterator[tuple[Chunk, bool]]:
    """Yield each chunk, and whether a stall came before it."""
    last_arrival = CLOCK.now()
    end = np.inf if seconds is None else last_arrival + seconds
    is_stalled = False
    is_lost = False
    while CLOCK.now() < end:
        chunk = source.pull()
        if chunk:
            if is_stalled:
                on_message(f"The stream '{source.name}' is back.")
            yield chunk, is_stalled
            last_arrival = chunk.arrived
            is_stalled = False
            is_lost = False
        elif not is_stalled and CLOCK.now() - last_arrival > STALL_SECONDS:
            on_message(f"The stream '{source.name}' has stalled. Waiting for it.")
            is_stalled = True
        elif is_stalled and source.is_lost and not is_lost:
            on_message(f"The stream '{source.name}' was lost. Looking for it again.")
            is_lost = True
        CLOCK.sleep(_POLL_SECONDS)


def _decode(
    decoder: OnlineDecoder, source: Source, seconds: float | None, on_message: Callable[[str], None]
) -> Iterator[Decision]:
    """Push each chunk through the decoder. Of a chunk with gaps, only what follows the last one is kept."""
    layout = source.layout
    last_stamp = np.nan
    last_arrival: float | None = None
    for chunk, follows_stall in _chunks(source, seconds, on_message):
        if chunk.layout != layout:
            layout = chunk.layout
            decoder.change_source(layout.channels, layout.sfreq, layout.scales)

        after_gaps = np.flatnonzero(np.diff(chunk.stamps, prepend=last_stamp) > _GAP_SECONDS)
        has_gap = len(after_gaps) > 0
        first_kept = after_gaps[-1] if has_gap else 0
        samples = chunk.samples[:, first_kept:]
        stamps = chunk.stamps[first_kept:]

        if has_gap and not follows_stall:
            on_message(f"The stream '{source.name}' has a gap. Waiting for a whole window.")
        if last_arrival is not None and (follows_stall or has_gap):
            kept_seconds = len(stamps) / layout.sfreq
            # By this machine's clock: the source's may have been set anew.
            decoder.restart(lost_seconds=chunk.arrived - last_arrival - kept_seconds)
        last_stamp = chunk.stamps[-1]
        last_arrival = chunk.arrived
        yield from decoder.push(samples, newest_only=True, stamps=stamps)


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
        yield from _decode(decoder, source, seconds, on_message)
