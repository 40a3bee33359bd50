"""Chromium, driven through its debugging pipe. It can reach nothing but loopback."""

import base64
import contextlib
import itertools
import json
import os
import re
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

_FLAGS = (
    "--no-sandbox", "--no-first-run", "--disable-gpu", "--disable-background-networking", "--disable-component-update",
    "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--remote-debugging-pipe",
)  # fmt: skip


class Chromium:
    """events: all that it has reported unasked."""

    def __init__(self, profile: Path, flags: Sequence[str] = ("--headless",)) -> None:
        command = ["chromium", *_FLAGS, *flags, f"--user-data-dir={profile}", "about:blank"]
        # It takes commands on descriptor 3, and answers on 4.
        self._process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        self._numbers = itertools.count(1)
        self._unread = b""
        self.events: list[dict[str, Any]] = []

    def _next_message(self) -> dict[str, Any]:
        while b"\0" not in self._unread:
            if not (more := os.read(self._process.stdout.fileno(), 1 << 20)):
                raise RuntimeError("Chromium has ended.")
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def ask(self, method: str, session: str | None = None, **parameters: Any) -> dict[str, Any]:
        request = {"id": next(self._numbers), "method": method, "params": parameters}
        if session:
            request["sessionId"] = session
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        while (message := self._next_message()).get("id") != request["id"]:
            self.events.append(message)
        if "error" in message:
            raise RuntimeError(message["error"])
        return message["result"]

    def open(self, url: str) -> "Tab":
        target = self.ask("Target.createTarget", url="about:blank")["targetId"]
        tab = Tab(self, target)
        for domain in ("Network", "Runtime", "Log"):
            tab.ask(f"{domain}.enable")
        tab.ask("Page.navigate", url=url)
        return tab

    def close(self) -> None:
        self._process.communicate(timeout=30)  # it ends when its pipe is closed


class Tab:
    def __init__(self, browser: Chromium, target: str) -> None:
        self._browser = browser
        self._target = target
        self._session = browser.ask("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]

    def ask(self, method: str, **parameters: Any) -> dict[str, Any]:
        return self._browser.ask(method, self._session, **parameters)

    def value(self, expression: str) -> Any:
        answer = self.ask("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        return answer["result"].get("value")

    def text(self) -> str:
        return self.value("document.body?.innerText") or ""

    def press(self, key: str) -> None:
        for kind in ("keyDown", "keyUp"):
            self.ask("Input.dispatchKeyEvent", type=kind, key=key)

    def resize(self, width: int, height: int) -> None:
        self.ask("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)

    def screenshot(self, path: Path) -> None:
        path.write_bytes(base64.b64decode(self.ask("Page.captureScreenshot")["data"]))

    def close(self) -> None:
        self._browser.ask("Target.closeTarget", targetId=self._target)


@contextlib.contextmanager
def recording_in_chromium(
    command: Sequence[object], profile: Path, flags: Sequence[str] = ("--headless",)
) -> Iterator[subprocess.Popen]:
    """Run `eegdl record`, open its page, and start the first run. Yield that process."""
    environment = os.environ | {"BROWSER": "true"}  # eegdl is to open none itself
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment) as recorder,
        contextlib.closing(Chromium(profile, flags)) as browser,
    ):
        tab = browser.open(re.search(r"http\S+", recorder.stdout.readline().decode())[0])
        while not tab.value("document.getElementById('check')?.hidden === false"):
            time.sleep(0.2)
        tab.ask("Network.disable")  # nobody would read its reports
        tab.press(" ")
        yield recorder
