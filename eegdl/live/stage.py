"""Waiting, while samples are taken in, keys are heard and the screen is kept up to date."""

import math
from collections.abc import Callable
from dataclasses import replace

from eegdl.live import signal_check
from eegdl.live.clock import LiveClock
from eegdl.live.displays.base import Display, Key, Screen
from eegdl.live.recorder import Recorder

_TICK = 0.01  # seconds
_CHECK_INTERVAL = 0.15
_KEYS_IN_A_RUN = ((Key.PAUSE, "pause"), (Key.SPOIL, "spoilt trial"), (Key.STOP, "stop"))


class Stopped(Exception):
    """The recording is to end."""


class Interrupted(Exception):
    """A run cannot go on for now. needs_key: it goes on only when the person says so."""

    def __init__(self, needs_key: bool, reason: str = "") -> None:
        self.needs_key = needs_key
        self.reason = reason


class Stage:
    """status, cue_number, n_beeps: go into every screen. on_tick: takes the keys, a hundred times a second."""

    def __init__(
        self, display: Display, recorder: Recorder, clock: LiveClock, on_tick: Callable[[list[Key]], None]
    ) -> None:
        self.status = ""
        self.cue_number = 0
        self.n_beeps = 0
        self.is_stopping = False
        self._display = display
        self._recorder = recorder
        self._clock = clock
        self._on_tick = on_tick
        self._places = signal_check.places_on_the_head(recorder.channels)
        self._shown: Screen | None = None
        self._check: signal_check.SignalCheck | None = None
        self._checked = -math.inf

    def show(self, screen: Screen) -> None:
        screen = replace(
            screen,
            status=self.status,
            is_simulated=self._recorder.source.is_simulated,
            cue_number=self.cue_number,
            n_beeps=self.n_beeps,
        )
        if screen != self._shown:
            self._display.show(screen)
            self._shown = screen

    def tick(self) -> list[Key]:
        self._clock.sleep(_TICK)
        self._recorder.poll()
        keys = self._display.pressed()
        self.is_stopping |= Key.STOP in keys
        self._on_tick(keys)
        return keys

    def _problem(self) -> str:
        return self._recorder.problem() or self._display.problem()

    def hold(self, screen: Callable[[], Screen], until: Callable[[], bool]) -> None:
        """Show a screen of a run. A key or a problem interrupts it."""
        while not until():
            self.show(replace(screen(), keys=_KEYS_IN_A_RUN))
            keys = self.tick()
            if self.is_stopping:
                raise Stopped
            if Key.GO in keys or Key.PAUSE in keys:
                raise Interrupted(needs_key=True)
            if self._problem():
                raise Interrupted(needs_key=False)

    def after(self, seconds: float, start: float | None = None) -> Callable[[], bool]:
        """Return what tells whether so long has passed since `start`, by default since now."""
        end = seconds + (self._clock.now() if start is None else start)
        return lambda: self._clock.now() >= end

    def _signal_check(self) -> signal_check.SignalCheck | None:
        recorder = self._recorder
        if not recorder.is_ready or recorder.is_stalled:
            return None
        if self._clock.now() - self._checked >= _CHECK_INTERVAL:
            eeg = recorder.recent.last(round(signal_check.SECONDS * recorder.sfreq))
            self._check = signal_check.check_signal(eeg, recorder.sfreq, recorder.channels, self._places)
            self._checked = self._clock.now()
        return self._check

    def wait(self, screen: Callable[[], Screen], seconds: float, action: str) -> None:
        """Show a screen outside the trials, with the signal check, for `seconds` and as long as there is a problem.

        One key ends the wait, and another makes it last until then. action: what ending it does, such as "start".
        """
        end = self._clock.now() + seconds
        while not self.is_stopping:
            left = end - self._clock.now()
            problem = self._problem() or ("" if self._recorder.can_start_file else "Waiting for the signal.")
            if left <= 0 and not problem:
                return
            keys = [(Key.GO, action)] if left > 0 else []
            countdown = ""
            if left < math.inf:
                keys.append((Key.PAUSE, "wait"))
                countdown = f"Going on in {math.ceil(left)} s" if left > 0 else ""
            base = screen()
            self.show(
                replace(
                    base,
                    lines=tuple(filter(None, [problem, *base.lines])),
                    countdown=countdown,
                    keys=(*keys, (Key.STOP, "stop")),
                    check=self._signal_check(),
                )
            )
            for key in self.tick():
                end = {Key.GO: self._clock.now(), Key.PAUSE: math.inf}.get(key, end)
        raise Stopped
