"""Decoding a live source, through its stalls and reconnections."""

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

Tell = Callable[[str], None]
_GAP_SECONDS = 0.5
_POLL_SECONDS = 0.005


def _chunks(source: Source, seconds: float | None, tell: Tell) -> Iterator[tuple[Chunk, bool]]:
    """Yield each chunk, and whether a stall came before it."""
    heard = CLOCK.now()
    end = np.inf if seconds is None else heard + seconds
    is_stalled = is_lost = False
    while CLOCK.now() < end:
        if chunk := source.pull():
            if is_stalled:
                tell(f"The stream '{source.name}' is back.")
            yield chunk, is_stalled
            heard = chunk.arrived
            is_stalled = is_lost = False
        elif not is_stalled and CLOCK.now() - heard > STALL_SECONDS:
            tell(f"The stream '{source.name}' has stalled. Waiting for it.")
            is_stalled = True
        elif is_stalled and source.is_lost and not is_lost:
            tell(f"The stream '{source.name}' was lost. Looking for it again.")
            is_lost = True
        CLOCK.sleep(_POLL_SECONDS)


def _decode(decoder: OnlineDecoder, source: Source, seconds: float | None, tell: Tell) -> Iterator[Decision]:
    before: Chunk | None = None
    for chunk, follows_stall in _chunks(source, seconds, tell):
        if chunk.layout != (before or source).layout:
            decoder.change_source(*chunk.layout)
        last_stamp = before.stamps[-1] if before else np.nan
        gaps = np.flatnonzero(np.diff(chunk.stamps, prepend=last_stamp) > _GAP_SECONDS)
        first = gaps[-1] if len(gaps) else 0
        if len(gaps) and not follows_stall:
            tell(f"The stream '{source.name}' has a gap. Waiting for a whole window.")
        if before and (follows_stall or len(gaps)):
            kept_seconds = len(chunk.stamps[first:]) / chunk.layout.sfreq
            # By this machine's clock: the source's may have been set anew.
            decoder.restart(lost_seconds=chunk.arrived - before.arrived - kept_seconds)
        before = chunk
        yield from decoder.push(chunk.samples[:, first:], newest_only=True, stamps=chunk.stamps[first:])


def listen(
    predictor: Predictor,
    request: SourceRequest,
    options: OnlineOptions,
    *,
    seconds: float | None = None,
    tell: Tell = print,
) -> Iterator[Decision]:
    """Decode a source for `seconds`, or for ever. One that stalls or drops is looked for again.

    The decisions' times count from the first sample, and run on through every gap and reconnection.
    """
    info = predictor.info

    def check(layout: Layout) -> None:
        channels_to_fill(info.signal.channels, layout.channels, options.fill_missing, info.fills)

    classes = info.signal.classes[1:] if info.commands else info.signal.classes  # without idle
    with contextlib.closing(request.open(check, classes, has_cues=False)) as source:
        decoder = OnlineDecoder(predictor, *source.layout, options)
        tell(f"Listening to {source.describe()}")
        yield from _decode(decoder, source, seconds, tell)
