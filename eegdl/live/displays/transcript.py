"""Turns the screens into lines of text, for a log or for the terminal beside a browser."""

from collections.abc import Callable

from eegdl.live.displays.base import Screen


class Transcript:
    """Passes each line to `on_message` once for as long as its screen lasts.

    has_trials: also the lines of each cross, cue and verdict.
    """

    def __init__(self, on_message: Callable[[str], None], has_trials: bool) -> None:
        self._on_message = on_message
        self._has_trials = has_trials
        self._scene = ("", 0)  # the present screen's kind and cue number
        self._sent_lines = set[str]()
        self._has_sent_advice = False
        self._latest_event = ""

    def _lines(self, screen: Screen) -> list[str]:
        if screen.kind in ("check", "break", "paused", "done"):
            return [screen.title, *screen.lines]
        if not self._has_trials:
            return []
        if screen.control:
            opening = f"{screen.status}: {screen.cue.name}" if screen.cue else screen.title
            is_new = screen.control.event != self._latest_event  # one may outlast its target
            self._latest_event = screen.control.event
            texts = [screen.control.event if is_new else "", screen.control.fault]
            return [opening, *(f"  {text}" for text in texts if text)]
        if screen.cue:
            lines = [f"{screen.status}: {screen.cue.name}"]
            if screen.bar and screen.bar.verdict:
                lines.append(f"  {screen.bar.verdict} ({screen.bar.probability:.0%})")
            return lines
        if screen.kind == "cross":
            return ["+", *screen.lines]
        return [screen.title, *screen.lines]

    def add(self, screen: Screen) -> None:
        scene = (screen.kind, screen.cue_number)
        if scene != self._scene:
            self._scene = scene
            self._sent_lines.clear()
            self._has_sent_advice = False
        lines = self._lines(screen)
        if screen.check and not self._has_sent_advice:  # only once, as the electrodes' states may flicker
            self._has_sent_advice = True
            lines += screen.check.advice or [f"All {len(screen.check.electrodes)} electrodes are good."]
        for line in lines:
            if line and line not in self._sent_lines:
                self._sent_lines.add(line)
                self._on_message(line)
