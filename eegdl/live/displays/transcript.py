"""The screens as lines of text, for a log or for the terminal beside a browser."""

from collections.abc import Callable

from eegdl.live.displays.base import Screen


class Transcript:
    """Tells each line once for as long as its screen lasts. has_trials: also tell each cross, cue and verdict."""

    def __init__(self, tell: Callable[[str], None], has_trials: bool) -> None:
        self._tell = tell
        self._has_trials = has_trials
        self._scene = ("", 0)
        self._told = set[str]()
        self._has_told_electrodes = False

    def _lines(self, screen: Screen) -> list[str]:
        if screen.kind in ("check", "break", "paused", "done"):
            return [screen.title, *screen.lines]
        if not self._has_trials:
            return []
        if screen.cue:
            verdict = (
                f"  {screen.bar.verdict} ({screen.bar.probability:.0%})" if screen.bar and screen.bar.verdict else ""
            )
            return [f"{screen.status}: {screen.cue.name}", verdict]
        return ["+" if screen.kind == "cross" else screen.title, *screen.lines]

    def add(self, screen: Screen) -> None:
        if (screen.kind, screen.cue_number) != self._scene:
            self._scene = screen.kind, screen.cue_number
            self._told.clear()
            self._has_told_electrodes = False
        lines = self._lines(screen)
        if screen.check and not self._has_told_electrodes:  # their states may flicker
            self._has_told_electrodes = True
            lines += screen.check.advice or [f"All {len(screen.check.electrodes)} electrodes are good."]
        for line in lines:
            if line and line not in self._told:
                self._told.add(line)
                self._tell(line)
