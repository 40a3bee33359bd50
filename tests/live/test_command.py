"""`eegdl record` and `eegdl stream` in real time: with LSL on loopback, BrainFlow's synthetic board, and a terminal."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections import Counter
from pathlib import Path

import mne
import numpy as np
import pytest

import eegdl
from benchmarks.simulated_time import InstantWorker
from eegdl.live.clock import CLOCK
from eegdl.live.liblsl import lsl_clock_lead
from eegdl.live.sources.base import Stated
from eegdl.live.sources.brainflow import BoardLink, input_parameters
from eegdl.live.sources.demo import DemoSource
from tests.builders import ROOT, read_csv, wait_for

lsl = pytest.importorskip("mne_lsl.lsl")
pytestmark = pytest.mark.filterwarnings("ignore::eegdl.EegdlWarning")

BRISK = ("--display", "terminal", "--rest", 1, "--cross", 0.2, "--imagery", 1.5, "--pause", 0.1, 0.3, "--break", 0)
EEGDL = (sys.executable, "-m", "eegdl")


class Headset(threading.Thread):
    """An outlet of the simulated person, who obeys `eegdl-cues`. Its last channel counts the samples."""

    def __init__(self):
        super().__init__(daemon=True)
        self.name = uuid.uuid4().hex
        self.person = DemoSource(("left", "right"), Stated(), seed=0)
        self.order = slice(None)
        self.cues = []
        self.stamps = []
        self.is_on = True
        self.is_over = False
        self.markers = None
        threading.Thread(target=self.find_cues, daemon=True).start()
        self.start()

    def find_cues(self):
        while self.markers is None and not self.is_over:
            for stream in lsl.resolve_streams(0.5, name="eegdl-cues"):
                if stream.created_at > self.person._start + lsl_clock_lead():
                    inlet = lsl.StreamInlet(stream)
                    inlet.open_stream(5)
                    self.markers = inlet

    def new_outlet(self):
        info = lsl.StreamInfo(self.name, "EEG", 12, 125, "float32", uuid.uuid4().hex)
        info.set_channel_names([*self.person.layout.channels, "Counter"][self.order])
        info.set_channel_units("microvolts")
        return lsl.StreamOutlet(info)

    def obey(self):
        with contextlib.suppress(RuntimeError):
            for (cue,), stamp in zip(*self.markers.pull_chunk(0.0), strict=True):
                if not cue:  # liblsl may send an empty marker as an outlet closes
                    continue
                self.cues.append((cue, stamp))
                self.person.follow(cue, CLOCK.now(), 1.5)

    def run(self):
        outlet = None
        while not self.is_over:
            time.sleep(0.02)
            outlet = (outlet or self.new_outlet()) if self.is_on else None
            if self.markers:
                self.obey()
            if chunk := self.person.pull():
                rows = np.vstack([1e6 * chunk.samples, len(self.stamps) + np.arange(len(chunk.stamps))])[self.order]
                stamps = chunk.stamps + lsl_clock_lead()
                for sample, stamp in zip(np.ascontiguousarray(rows.T, np.float32), stamps, strict=True):
                    if outlet:
                        outlet.push_sample(sample, stamp)
                self.stamps += stamps.tolist()


@pytest.fixture
def headset():
    headset = Headset()
    yield headset
    headset.is_over = True
    headset.join()


@contextlib.contextmanager
def recording(*words):
    """Yield the process, and the lines that it has printed so far."""
    command = [*EEGDL, "record", *map(str, (*BRISK, *words))]
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background job would ignore it
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        lines = []
        reader = threading.Thread(target=lambda: [lines.append(line) for line in process.stdout], daemon=True)
        reader.start()
        try:
            yield process, lines
        finally:
            process.kill()
            reader.join(30)


def raw_of(name):
    return mne.io.read_raw(f"data/{name}_raw.fif", verbose="error")


def test_from_a_stream_that_obeys_the_cues_to_a_model_and_a_report(cli, headset):
    Path("data").mkdir()
    Path("data/model.eegdl").write_text("an earlier one")
    done = cli("record", "--source", headset.name, "--trials", 6, "--run-trials", 3, *BRISK, "--model", "tangent-space")
    marked = []
    for run in (1, 2):
        raw = raw_of(f"sub-01_ses-1_run-{run}")
        counter = raw.get_data(["Counter"])[0].astype(int)
        assert set(np.diff(counter)) == {1}
        marked += [
            (note["description"], headset.stamps[counter[round(125 * note["onset"])]]) for note in raw.annotations
        ]
    assert [name for name, _ in marked] == [name for name, _ in headset.cues] and len(marked) == 12
    np.testing.assert_allclose([at for _, at in marked], [at for _, at in headset.cues], atol=0.01)
    rows = read_csv("data/feedback.csv")
    assert [row["label"] for row in rows] == [name for name, _ in marked]
    assert "none" not in {row["predicted"] for row in rows}
    assert "Run 2: " in done.out and "More trials" in done.out
    assert eegdl.load("data").model_.info.n_trials == 12
    assert "With live feedback" in Path("data/report.html").read_text()
    assert Path("data/model-1.eegdl").read_text() == "an earlier one"
    assert "run-2_raw.fif" in cli("inspect", "data", "--json").out
    decisions = cli("stream", "data", "--source", "demo", "--duration", 2.5, "--publish", "")
    assert "It is simulated" in decisions.err and len(decisions.out.splitlines()) >= 2


def test_a_lost_stream_pauses_and_comes_back_in_another_order(headset):
    with recording("--source", headset.name, "--trials", 2, "--no-feedback") as (process, lines):
        wait_for(lambda: any("trial 2" in line for line in lines), 60)
        headset.is_on = False
        wait_for(lambda: any("was lost" in line for line in lines), 30)
        headset.order = slice(None, None, -1)
        headset.is_on = True
        assert process.wait(60) == 0
    raw = raw_of("sub-01_ses-1_run-1")
    counter = raw.get_data(["Counter"])[0]
    is_there = counter > 0
    assert np.ptp((counter - np.arange(len(counter)))[is_there]) == 0 and np.sum(~is_there) > 2 * 125
    assert Counter(eegdl.read("data").labels.tolist()) == {"left": 2, "right": 2}
    assert {file.suffix for file in Path("data").iterdir()} == {".fif"}


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT], ids=["kill", "Ctrl-C"])
def test_what_a_kill_leaves_is_read_at_once(cli, headset, number):
    flags = ["--no-feedback"] if number == signal.SIGINT else []
    with recording("--source", headset.name, "--trials", 9, "--seed", 0, *flags) as (process, lines):
        wait_for(lambda: any("trial 6" in line for line in lines), 90)
        os.kill(process.pid, number)
        n_sent = len(headset.stamps)
        assert process.wait(30) == (130 if number == signal.SIGINT else -number)
    assert raw_of("sub-01_ses-1_run-1").get_data(["Counter"])[0, -1] > n_sent - 2 * 125
    assert len(eegdl.read("data")) >= 4
    cli("train", "data", "--model", "tangent-space", "--out", "run")
    wait_for(lambda: not running_in_session(process.pid), 30)


def running_in_session(leader):
    states = subprocess.run(["ps", "-o", "stat=", "-s", str(leader)], capture_output=True, text=True).stdout.split()
    return [state for state in states if not state.startswith("Z")]


def test_brainflows_synthetic_board_is_recorded_and_decoded(cli):
    pytest.importorskip("brainflow")
    cli("record", "--source", "brainflow:synthetic", "--trials", 2, "--no-feedback", *BRISK)
    raw = raw_of("sub-simulated_ses-1_run-1")
    assert (raw.ch_names[:4], len(raw.ch_names), raw.info["sfreq"]) == (["Fz", "C3", "Cz", "C4"], 16, 250)
    assert 1e-6 < raw.get_data(["C3"]).std() < 1e-4
    eegdl.Decoder("tangent-space").fit(eegdl.read("data")).save("model.eegdl")
    lines = cli(
        "stream", "model.eegdl", "--source", "brainflow:-1", "--duration", 2.5, "--publish", ""
    ).out.splitlines()
    assert {line.split()[2] for line in lines} & {"left", "right"}


@pytest.mark.parametrize(
    ("link", "fields"),
    [
        (BoardLink("COM3"), {"serial_port": "COM3"}),
        (BoardLink("6789", "192.168.4.1"), {"ip_port": 6789, "ip_address": "192.168.4.1"}),
        (BoardLink(None, "00:55:DA:B3:11:22"), {"mac_address": "00:55:DA:B3:11:22"}),
        (BoardLink(None, "Muse-1234"), {"serial_number": "Muse-1234"}),
    ],
)
def test_a_port_and_an_address_reach_brainflows_fields(link, fields):
    pytest.importorskip("brainflow")
    assert vars(input_parameters(link)) == vars(input_parameters(BoardLink())) | fields


def test_without_a_source_the_streams_are_listed(cli, headset):
    assert f"{headset.name}  (EEG, 12 channels, 125 Hz)" in cli("record").out
    assert not Path("data").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--classes", "left"], "2 or more"),
        (["--classes", "left,Left"], "twice"),
        (["--classes", "left,none"], "cannot be named 'none'"),
        (["--window", 0.5, 4], "lie within the 1.5 s of --imagery"),
        (["--pause", 3, 1], "shortest pause"),
        (["--cross", "nan"], "--cross must be from 0"),
        (["--display", "termnal"], "Did you mean 'terminal'"),
        (["--subject", "../x"], "letters and digits"),
        (["--channels", "C3,C4"], "11 channels, but 2 names"),
        (["--unit", "furlong"], "Unknown unit"),
        (["--model", "self-paced"], "a model of cued trials"),
        (["--set", "data.window=[0,1]"], "makes its own data"),
        (["--set", "training.epoch=1"], "epochs"),
        (["--out", ROOT / "README.md"], "Cannot write in"),
        (["--source", "brainflow:cytn"], "Did you mean 'cyton'"),
        (["--source", "brainflow:cyton"], "A dongle needs --port"),
        (["--source", "nobody", "--wait", 0.2], "No LSL stream named 'nobody'"),
        (["--init", "missing"], "There is no model at missing"),
    ],
    ids=lambda value: None if isinstance(value, list) else value,
)
def test_a_mistake_is_named_before_anything_is_recorded(cli, words, message):
    assert message in cli("record", "--source", "demo", *BRISK, *words, code=2).err
    assert not list(Path().glob("data/*"))


def test_in_a_terminal_keys_work_and_the_terminal_is_given_back():
    termios = pytest.importorskip("termios")
    master, terminal = os.openpty()
    modes = termios.tcgetattr(terminal)
    command = ["setsid", "--ctty", "--wait", *EEGDL, "record", "--source", "demo", "--no-feedback", *map(str, BRISK)]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "30"}
    with subprocess.Popen(command, stdin=terminal, stdout=terminal, stderr=terminal, env=environment) as process:

        def read_until(text):
            shown = b""
            while text.encode() not in shown:
                assert select.select([master], [], [], 60)[0], shown[-3000:]
                shown += os.read(master, 1 << 16)
            return shown.decode(errors="ignore")

        try:
            assert "SIMULATED" in read_until("+good")
            read_until("trial 3 of")
            os.write(master, b"p")
            assert "Paused" in read_until("Space: go on")
            os.write(master, b" ")
            read_until("trial 4 of")
            os.write(master, b"q")
            assert "\x1b[?1049l" in read_until("eegdl train data")
            assert process.wait(30) == 0
        finally:
            process.kill()
    assert termios.tcgetattr(terminal) == modes
    assert "BAD_pause" in raw_of("sub-simulated_ses-1_run-1").annotations.description


@pytest.fixture
def learning_here(monkeypatch):
    """The learner works in this process, which has torch already."""
    monkeypatch.setattr("eegdl.live.workers.ProcessWorker", InstantWorker)


def test_a_model_that_cannot_work_is_refused_before_anything_is_recorded(cli, learning_here, easy):
    eegdl.Decoder("tangent-space").fit(easy.crop(0, 1.5)).save("start.eegdl")
    other_cap = ["--channels", "FC3,FCz,FC4,C5,C3,Cz,C4,O1,O2,Oz,Iz", "--init", "start.eegdl"]
    for words, message in [
        (["--set", "filterbank.bands=[[70,90]]"], "Nyquist"),
        (["--model", f"{ROOT / 'examples' / 'power_net.py'}:Missing"], "Missing"),
        (["--init", "start.eegdl", "--classes", "left,feet"], "knows left, right"),
        (["--init", "start.eegdl", "--imagery", 1], "The window of the --init model"),
        (other_cap, "--fill-missing"),
        ([*other_cap, "--fill-missing"], "more than it can fill in"),
    ]:
        assert message in cli("record", "--source", "demo", *BRISK, *words, code=2).err
    assert not Path("data").exists()


def test_a_start_model_that_cannot_be_fine_tuned_gives_way_to_a_new_one(cli, learning_here, easy):
    eegdl.Decoder("csp-lda").fit(easy.crop(0, 1.5)).save("start.eegdl")
    words = "--init", "start.eegdl", "--model", "tangent-space", "--trials", 1
    assert "cannot be fine-tuned" in cli("record", "--source", "demo", *BRISK, *words).err
    assert eegdl.load("data").model == "tangent-space"
