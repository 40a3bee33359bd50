"""`examples/steer.html` in Chromium, fed by the server of `stream --serve`."""

import contextlib
import functools
import http.server
import json
import shutil
import subprocess
import sys
import threading
from urllib.parse import urlsplit

import pytest

from benchmarks.chromium import Chromium
from eegdl.live.broadcast import Broadcaster
from eegdl.live.origins import Origins
from tests.builders import ROOT, wait_for

RUNS = ROOT / "tests" / "fixtures" / "format-3" / "runs"
MARKUP = "<img src=x onerror=alert(1)>"
SOUND = {"fault": None, "fault_code": 0, "filled": []}


@pytest.fixture(scope="module")
def site():
    """The origin of the examples' folder."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=ROOT / "examples")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not shutil.which("chromium"):
        pytest.skip("Chromium is not installed")
    with contextlib.closing(Chromium(tmp_path_factory.mktemp("profile"))) as browser:
        yield browser


def opened(browser, folder, server_url):
    return contextlib.closing(browser.open(f"{folder}/steer.html?port={urlsplit(server_url).port}"))


def shows(tab, text):
    wait_for(lambda: text in tab.text(), 60)


def dot(tab):
    return tab.value("['left', 'top'].map(side => parseFloat(document.getElementById('dot')?.style[side] || '50'))")


@pytest.fixture
def page(browser, site):
    """A tab, its server, and a function that sends it a step."""
    browser.events.clear()
    with contextlib.closing(Broadcaster(0, Origins([site], print))) as server, opened(browser, site, server.url) as tab:
        shows(tab, "Waiting for the first window")
        yield tab, server, lambda step: server.send(json.dumps(step), has_command=False)
    assert not [event for event in browser.events if event["method"] == "Runtime.exceptionThrown"]
    fetched = [e["params"]["request"]["url"] for e in browser.events if e["method"] == "Network.requestWillBeSent"]
    assert all(url.startswith((f"{site}/steer.html", "data:")) for url in fetched)


def test_commands_steer_it_and_rest_faults_and_a_lost_connection_look_different(page):
    tab, server, send = page
    rest = SOUND | {"time": 2, "probabilities": {}, "evidence": {MARKUP: 0, "left": 1}, "threshold": 2, "command": None}
    lost = rest | {"fault": f"lost {MARKUP}", "fault_code": 1, "evidence": {MARKUP: None, "left": None}}
    colours = []

    def look(step, text):
        """Keep sending the step, as a stream does, until the page shows it."""
        wait_for(lambda: send(step) or text in tab.text(), 60)
        colours.append(tab.value("getComputedStyle(document.getElementById('state')).color"))
        assert tab.value("document.images.length") == 0

    look(rest | {"filled": [MARKUP]}, f"At rest\n\nFilled in: {MARKUP}")
    assert tab.value("[...document.querySelectorAll('.bar div')].map(bar => parseInt(bar.style.width))") == [0, 33]
    send(rest | {"command": "left"})
    send(rest | {"command": MARKUP})
    look(rest, f"↑ {MARKUP}\n\nThe signal is good")
    look(lost, f"No signal\n\nlost {MARKUP}")
    assert dot(tab) == [40, 40]
    server.close()
    shows(tab, "Not connected")
    colours.append(tab.value("getComputedStyle(document.getElementById('state')).color"))
    assert len(set(colours)) == 4

    origins = Origins([tab.value("location.origin")], print)
    with contextlib.closing(Broadcaster(urlsplit(server.url).port, origins)) as again:
        shows(tab, "Waiting for the first window")
        again.send(json.dumps(rest), has_command=False)
        shows(tab, "sends nothing")


def test_probabilities_steer_it_for_a_cued_model(page):
    tab, _, send = page
    step = SOUND | {"probabilities": {"left": 0.25, "right": 0.75}, "label": "right"}
    for time, changes in enumerate([{}, {"label": None}, {"fault": "a jolt", "fault_code": 4}, {}]):
        send(step | {"time": time} | changes)
    wait_for(lambda: dot(tab) != [50, 50], 60)
    assert dot(tab) == [55, 50]


def test_a_page_from_a_file_is_refused_and_told_why(browser, site):
    messages = []
    server = Broadcaster(0, Origins([site], messages.append))
    with contextlib.closing(server), opened(browser, (ROOT / "examples").as_uri(), server.url) as tab:
        shows(tab, "do not open it as a file")
    assert len(messages) == 1 and "http.server" in messages[0]


def test_the_command_steers_it(browser, site):
    words = "stream", RUNS / "self-paced.onnx", "--replay", RUNS / "paced-test_raw.fif", "--speed", "4", "--publish", ""
    command = sys.executable, "-m", "eegdl", *words, "--serve", "0", "--origin", site
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            with opened(browser, site, process.stderr.readline().split()[-1]) as tab:
                shows(tab, "← left")
                wait_for(lambda: dot(tab) != [50, 50], 60)
        finally:
            process.terminate()
