"""Lets time pass, while samples are taken in, keys are read and the screen is kept up to date."""

import math
from collections.abc import Callable
from dataclasses import replace

from eegdl.live import signal_check
from eegdl.live.clock import LiveClock
from eegdl.live.displays.base import Display, Key, Screen
from eegdl.live.recorder import Recorder

_TICK = 0.01  # seconds
_CHECK_INTERVAL = 0.15  # seconds between signal checks
_KEYS_IN_A_RUN = ((Key.PAUSE, "pause"), (Key.SPOIL, "spoilt trial"), (Key.STOP, "stop"))


class Stopped(Exception):
    """The recording is to end."""


class Interrupted(Exception):
    """A run cannot go on for now. needs_key: it goes on only when the person says so."""

    def __init__(self, needs_key: bool, reason: str = "") -> None:
        self.needs_key = needs_key
        self.reason = reason


class Stage:
    """Holds screens on the display, and polls the recorder and the keys meanwhile.

    status, cue_number, n_beeps: go into every screen.
    further_keys: what keys do besides those of any run.
    on_tick: takes the keys, a hundred times a second.
    """

    def __init__(
        self, display: Display, recorder: Recorder, clock: LiveClock, on_tick: Callable[[list[Key]], None]
    ) -> None:
        self.status = ""
        self.cue_number = 0
        self.n_beeps = 0
        self.is_stopping = False
        self.further_keys: tuple[tuple[Key, str], ...] = ()
        self._display = display
        self._recorder = recorder
        self._clock = clock
        self._on_tick = on_tick
        self._places = signal_check.places_on_the_head(recorder.channels)
        self._shown: Screen | None = None
        self._check: signal_check.SignalCheck | None = None
        self._last_check_time = -math.inf

    def show(self, screen: Screen) -> None:
        """Complete a screen, and hand it to the display unless that shows it already."""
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
        """Sleep for a moment, take in the new samples, and return the keys that were pressed."""
        self._clock.sleep(_TICK)
        self._recorder.poll()
        keys = self._display.pressed()
        if Key.STOP in keys:
            self.is_stopping = True
        self._on_tick(keys)
        return keys

    def _problem(self) -> str:
        return self._recorder.problem() or self._display.problem()

    def hold(self, screen: Callable[[], Screen], until: Callable[[], bool]) -> None:
        """Show a screen of a run until `until()` holds. A key or a problem raises Interrupted or Stopped."""
        while not until():
            self.show(replace(screen(), keys=(*self.further_keys, *_KEYS_IN_A_RUN)))
            keys = self.tick()
            if self.is_stopping:
                raise Stopped
            if Key.GO in keys or Key.PAUSE in keys:
                raise Interrupted(needs_key=True)
            if self._problem():
                raise Interrupted(needs_key=False)

    def after(self, seconds: float, start: float | None = None) -> Callable[[], bool]:
        """Return a function that tells whether `seconds` have passed since `start`, by default since now."""
        if start is None:
            start = self._clock.now()
        end = start + seconds
        return lambda: self._clock.now() >= end

    def _signal_check(self) -> signal_check.SignalCheck | None:
        recorder = self._recorder
        if not recorder.is_ready or recorder.is_stalled:
            return None
        if self._clock.now() - self._last_check_time >= _CHECK_INTERVAL:
            eeg = recorder.recent.last(round(signal_check.SECONDS * recorder.sfreq))
            self._check = signal_check.check_signal(eeg, recorder.sfreq, recorder.channels, self._places)
            self._last_check_time = self._clock.now()
        return self._check

    def _waiting_screen(self, screen: Screen, problem: str, seconds_left: float, action: str) -> Screen:
        """Return `screen` with the problem, the countdown, the keys that apply and the signal check."""
        has_time_limit = seconds_left < math.inf
        keys = []
        if seconds_left > 0:
            keys.append((Key.GO, action))
        if has_time_limit:
            keys.append((Key.PAUSE, "wait"))
        keys.append((Key.STOP, "stop"))
        countdown = ""
        if has_time_limit and seconds_left > 0:
            countdown = f"Going on in {math.ceil(seconds_left)} s"
        lines = tuple(line for line in (problem, *screen.lines) if line)
        return replace(screen, lines=lines, countdown=countdown, keys=tuple(keys), check=self._signal_check())

    def wait(self, screen: Callable[[], Screen], seconds: float, action: str) -> None:
        """Show a screen outside the trials, with the signal check, for `seconds` and as long as there is a problem.

        `Key.GO` ends the wait, and `Key.PAUSE` makes it last until then. action: what ending it does, such as "start".
        """
        end = self._clock.now() + seconds
        while not self.is_stopping:
            seconds_left = end - self._clock.now()
            problem = self._problem()
            if not problem and not self._recorder.can_start_file:
                problem = "Waiting for the signal."
            if seconds_left <= 0 and not problem:
                return
            self.show(self._waiting_screen(screen(), problem, seconds_left, action))
            for key in self.tick():
                if key == Key.GO:
                    end = self._clock.now()
                elif key == Key.PAUSE:
                    end = math.inf
        raise Stopped
