"""The page in Chromium, and who may talk to its server."""

import asyncio
import contextlib
import http.client
import shutil
import threading
import time
from collections import Counter
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
import numpy as np
import pytest

import eegdl
from benchmarks.chromium import Chromium
from eegdl.live.cues import cues_of
from eegdl.live.displays.base import Bar, Control, Key, Meter, Screen
from eegdl.live.displays.browser import BrowserDisplay
from eegdl.live.protocol import Protocol, Timing
from eegdl.live.run_files import RunNames
from eegdl.live.session import record
from eegdl.live.signal_check import check_signal, places_on_the_head
from eegdl.live.sources.base import Stated
from eegdl.live.sources.demo import DemoSource
from tests.builders import wait_for

pytestmark = pytest.mark.filterwarnings("ignore::eegdl.EegdlWarning")
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def messages():
    return []


@pytest.fixture
def display(monkeypatch, messages):
    monkeypatch.setattr("eegdl.live.displays.browser._can_open_a_browser", lambda: False)
    with contextlib.closing(BrowserDisplay(messages.append)) as display:
        yield display


@pytest.fixture
def browser(tmp_path):
    if not shutil.which("chromium"):
        pytest.skip("Chromium is not installed")
    with contextlib.closing(Chromium(tmp_path / "profile")) as browser:
        yield browser


def shows(tab, text):
    wait_for(lambda: text in tab.text(), 30)


def assert_no_errors_and_nothing_from_outside(browser, url):
    methods = Counter(event["method"] for event in browser.events)
    assert not methods["Runtime.exceptionThrown"] and not methods["Log.entryAdded"]
    fetched = {e["params"]["request"]["url"] for e in browser.events if e["method"] == "Network.requestWillBeSent"}
    assert {address for address in fetched if not address.startswith("data:")} == {
        url,
        f"{url}page.js",
        f"{url}page.css",
    }


def test_a_recording_waits_for_its_key_and_pauses_when_the_tab_is_closed(display, browser, messages):
    timing = Timing(rest=0.5, cross=0.3, imagery=1.5, pause=(0.3, 0.3))
    protocol = Protocol(("left", "right"), [["left", "right"], ["right", "left"]], timing, timing.window(None))
    arguments = protocol, DemoSource(protocol.classes, Stated()), RunNames(Path(), "01", None), lambda: display, None
    recording = threading.Thread(target=record, args=arguments, daemon=True)
    recording.start()
    tab = browser.open(display.url)
    shows(tab, "All electrodes are good")
    assert "Simulated signal" in tab.text() and not list(Path().glob("*.fif"))
    tab.press(" ")
    shows(tab, "left")
    tab.close()
    wait_for(lambda: any("The page was closed" in line for line in messages), 30)
    tab = browser.open(display.url)
    shows(tab, "go on")
    assert "Paused" in tab.text()
    tab.press(" ")
    shows(tab, "Break after run 1 of 2")
    tab.value("document.querySelector('button').click()")
    shows(tab, "right")
    time.sleep(0.3)  # the page must first have said that the cue is drawn
    tab.press("x")
    shows(tab, "It will be repeated")
    shows(tab, "Finished")
    recording.join(30)
    assert Counter(eegdl.read("*.fif").labels.tolist()) == {"left": 2, "right": 2}
    assert_no_errors_and_nothing_from_outside(browser, display.url)


def test_practice_shows_its_meters_takes_its_keys_and_keeps_the_screen_awake(display, browser):
    tab = browser.open("about:blank")
    spy = "navigator.wakeLock.request = async (kind) => { (window.locks ??= []).push(kind); return { release() {} }; }"
    tab.ask("Page.enable")
    tab.ask("Page.addScriptToEvaluateOnNewDocument", source=spy)
    tab.ask("Page.navigate", url=display.url)
    display.show(Screen("idle", "Relax", control=Control([Meter("left", 0.75), Meter("right", 9)], "Hit: left")))
    shows(tab, "Hit: left")
    assert tab.value("[...document.querySelectorAll('.meter div')].map((bar) => bar.style.width)") == ["50%", "100%"]
    assert tab.value("window.locks") == ["screen"] and tab.text().count("Relax") == 1
    keys = []
    for letter in "+=-":
        tab.press(letter)
    wait_for(lambda: keys.extend(display.pressed()) or len(keys) == 3, 30)
    assert keys == [Key.MORE, Key.MORE, Key.LESS]


def test_names_stay_text_and_no_screen_overflows(display, browser):
    channels = ["C3", "Cz", MARKUP]
    eeg = np.random.default_rng(0).standard_normal((3, 500)) * [[1e-5], [0], [1e-3]]
    screens = [
        Screen(
            "check", "Signal check", (MARKUP,), check=check_signal(eeg, 125, channels, places_on_the_head(channels))
        ),
        Screen("cue", cue=cues_of([MARKUP])[MARKUP], bar=Bar(0.8, 0.5, f"Read as {MARKUP}"), cue_number=1),
        Screen("idle", "Relax", control=Control([Meter(MARKUP, 0.5), Meter("right", 7)], f"Hit: {MARKUP}", MARKUP)),
        Screen("break", "Break", (MARKUP * 5,), keys=((Key.GO, "start the next run"), (Key.STOP, "stop"))),
    ]
    tab = browser.open(display.url)
    for screen in screens:
        display.show(screen)
        wait_for(lambda kind=screen.kind: tab.value("document.body?.dataset.kind") == kind, 30)
        assert MARKUP in tab.text() and tab.value("document.images.length") == 0
        for size in ((360, 640), (1920, 1080)):
            tab.resize(*size)
            assert tab.value("[document.body.scrollWidth, document.body.scrollHeight]") == list(size)
        if screen.cue:
            wait_for(lambda: display.drawn_at(1), 30)
    assert_no_errors_and_nothing_from_outside(browser, display.url)


def test_a_second_tab_takes_over_and_pauses(display, browser):
    display.show(Screen("rest", "Rest"))
    first = browser.open(display.url)
    shows(first, "Rest")
    shows(browser.open(display.url), "Rest")
    shows(first, "another tab")
    assert Key.PAUSE in display.pressed() and not display.problem()


def test_only_its_own_page_may_talk_to_the_server(display):
    address = urlsplit(display.url)

    def status(path, **headers):
        with contextlib.closing(http.client.HTTPConnection(address.netloc)) as connection:
            connection.request("GET", path, headers=headers)
            return connection.getresponse().status

    async def send_stop(origin):
        async with aiohttp.ClientSession() as client, client.ws_connect(f"{display.url}socket", origin=origin) as talk:
            for message in ("[", "[]", '{"now": "NaN"}', '{"now": 0, "hidden": false, "key": "q"}'):
                await talk.send_str(message)

    assert [site.name for site in display._server._runner.sites] == [f"http://127.0.0.1:{address.port}"]
    assert status(address.path) == 200
    assert status("/") == status("/page.js") == status(f"{address.path}browser.py") == 404
    assert status(address.path, Host=f"other.example:{address.port}") == 403
    for origin in ("http://other.example", "null", "http://127.0.0.1:1"):
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            asyncio.run(send_stop(origin))
    assert display.pressed() == []
    asyncio.run(send_stop(f"http://{address.netloc}"))
    wait_for(lambda: Key.STOP in display.pressed(), 10)
