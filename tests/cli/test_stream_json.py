"""What `stream` gives an application for each step: a line of JSON, and samples on LSL."""

import json
import subprocess
import sys
import threading
import uuid
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from eegdl.cli.stream_json import as_json_line
from eegdl.deploy.runtime import open_predictor
from eegdl.live.outlets import Publisher
from eegdl.online.decision import Decision
from eegdl.online.faults import Fault
from tests.builders import ROOT, wait_for, with_pauses, write_raw

RUNS = ROOT / "tests" / "fixtures" / "format-3" / "runs"
PACED = RUNS / "self-paced.onnx"
AT_ONCE = "--speed", 0, "--publish", ""
KEYS = {"time", "probabilities", "fault", "fault_code", "filled"}
PACED_KEYS = KEYS | {"evidence", "threshold", "command", "confidence"}


def parsed(text):
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


@pytest.fixture(scope="module")
def paced_info():
    return open_predictor(PACED).info


@given(st.lists(st.floats(), min_size=6, max_size=6), st.text(min_size=1))
def test_any_step_is_one_line_of_strict_json(paced_info, numbers, fault):
    probabilities, evidence, (threshold,) = np.split(np.array(numbers), [3, 5])
    decision = Decision(0, 2, probabilities, Fault.CLOCK, fault, evidence=evidence, threshold=threshold)
    text = as_json_line(decision, paced_info)
    (line,) = parsed(text)
    assert text.isascii() and set(line) == PACED_KEYS and (line["fault"], line["fault_code"]) == (fault, 7)
    written = [*line["probabilities"].values(), *line["evidence"].values(), line["threshold"]]
    assert written == [pytest.approx(number, abs=1e-6) if np.isfinite(number) else None for number in numbers]


@pytest.mark.parametrize("kind", ["model", "plain", "stateful"])
def test_a_self_paced_replay_tells_rest_commands_and_faults_apart(cli, kind):
    model = PACED if kind == "plain" else RUNS / "self-paced"
    if kind == "stateful":
        model = eegdl.export(model, "stateful.onnx", stateful=True).path
    raw = with_pauses(2).crop(0, 40)
    raw[:, 3000:3400] = 0
    replay = "stream", model, "--replay", write_raw(Path("a_raw.fif"), raw), *AT_ONCE
    lines = parsed(cli(*replay, "--json").out)

    assert all(set(line) == PACED_KEYS for line in lines)
    assert [line["time"] for line in lines] == np.arange(2, 40.1, 0.25).tolist()
    fired = [line for line in lines if line["command"]]
    released = parsed(cli(*replay).out)
    assert released and released == [{key: line[key] for key in ("time", "command", "confidence")} for line in fired]
    assert all(line["evidence"][line["command"]] >= line["threshold"] for line in fired)
    at = {line["time"]: line for line in lines}
    assert (at[5]["fault"], at[5]["fault_code"], at[5]["command"], at[5]["confidence"]) == (None, 0, None, None)
    assert "stopped" in at[33]["fault"] and at[33]["fault_code"] == Fault.STOPPED
    assert at[33]["evidence"] == {"left": None, "right": None} and at[33]["filled"] == []


def test_a_cued_replay_heeds_the_threshold_and_names_what_is_filled_in(cli):
    raw = mne.io.read_raw(RUNS / "test_raw.fif", preload=True, verbose="error").crop(0, 20)
    raw.info["bads"] = ["Cz"]
    replay = "stream", RUNS / "default.onnx", "--replay", write_raw(Path("a_raw.fif"), raw), *AT_ONCE
    lines = parsed(cli(*replay, "--threshold", 0.7, "--json").out)
    assert all(set(line) == KEYS | {"label"} and line["filled"] == ["Cz"] for line in lines)
    labels = [line["label"] or "none" for line in lines]
    assert labels == [line.split()[2] for line in cli(*replay, "--threshold", 0.7).out.splitlines()]
    assert "none" in labels and len(set(labels)) > 1


def test_what_other_code_prints_stays_out_of_the_lines(cli, monkeypatch):
    def talkative(*arguments):
        print("Loading my network")
        return open_predictor(*arguments)

    monkeypatch.setattr("eegdl.deploy.runtime.open_predictor", talkative)
    done = cli("stream", RUNS / "default.onnx", "--replay", RUNS / "test_raw.fif", *AT_ONCE, "--step", 20, "--json")
    assert parsed(done.out) and "Loading my network" in done.err


def test_a_closed_pipe_ends_it_quietly():
    words = "stream", PACED, "--replay", RUNS / "paced-test_raw.fif", "--publish", "", "--json"
    with subprocess.Popen([sys.executable, "-m", "eegdl", *words], stdout=-1, stderr=-1, text=True) as process:
        assert parsed(process.stdout.readline())
        process.stdout.close()
        assert process.stderr.read() == "" and process.wait() == 0


@pytest.mark.parametrize("model", [PACED, RUNS / "default.onnx"], ids=["self-paced", "cued"])
def test_lines_go_on_while_a_live_stream_is_lost(model):
    lsl = pytest.importorskip("mne_lsl.lsl")
    name, lines, signal = uuid.uuid4().hex, [], open_predictor(model).info.signal
    raw = with_pauses(2) if model == PACED else mne.io.read_raw(RUNS / "test_raw.fif", verbose="error")
    microvolts = np.ascontiguousarray(1e6 * raw.get_data(signal.channels).T, np.float32)
    info = lsl.StreamInfo(name, "EEG", len(signal.channels), raw.info["sfreq"], "float32", name)
    info.set_channel_names(signal.channels)
    info.set_channel_units("microvolts")
    headset = lsl.StreamOutlet(info)

    def read():
        for line in process.stdout:
            lines.extend(parsed(line))

    words = "stream", model, "--source", name, "--wait", "60", "--publish", "", "--json"
    with subprocess.Popen([sys.executable, "-m", "eegdl", *words], stdout=subprocess.PIPE, text=True) as process:
        threading.Thread(target=read, daemon=True).start()
        try:
            wait_for(lambda: lines, 60)  # they begin before the first sample
            headset.push_chunk(microvolts[: round(4 * raw.info["sfreq"])])
            wait_for(lambda: any(line["fault"] is None for line in lines), 60)
            del headset
            wait_for(lambda: sum(line["fault_code"] == Fault.LOST for line in lines[-4:]) == 4, 60)
        finally:
            process.terminate()
            process.wait()
    assert set(lines[-1]) == set(lines[0]) and "stream" in lines[-1]["fault"] and lines[-1]["filled"] == []
    assert (np.diff([line["time"] for line in lines]) > 0).all()
    if model == PACED:
        assert lines[-1]["evidence"] == {"left": None, "right": None} and lines[-1]["command"] is None
        assert len({line["threshold"] for line in lines}) == 1


def test_the_plain_output_leaves_out_steps_without_signal(cli, monkeypatch):
    lost = Decision(0, 2, np.full(2, 0.5), Fault.LOST, "the stream is lost", is_from_signal=False)
    monkeypatch.setattr("eegdl.live.listening.listen", lambda *_, **__: [lost])
    for model in (PACED, RUNS / "default.onnx"):
        assert vars(cli("stream", model, "--source", "demo", "--publish", "")) == {"out": "", "err": ""}


def test_lsl_gets_the_evidence_and_the_fault_but_no_probabilities_without_signal():
    lsl = pytest.importorskip("mne_lsl.lsl")
    name = uuid.uuid4().hex
    publisher = Publisher(name, ("idle", "left"), commands=True)
    inlets = {}
    for suffix in ("", "-fault", "-evidence"):
        inlets[suffix] = lsl.StreamInlet(lsl.resolve_streams(20, name=name + suffix)[0])
        inlets[suffix].open_stream(20)
    lost = {"code": Fault.LOST, "fault": "lost", "is_from_signal": False}
    publisher.publish(Decision(0, 2, np.array([0.5, 0.5]), evidence=np.array([np.nan]), threshold=2, **lost))
    publisher.publish(Decision(1, 3, np.array([0.25, 0.75]), evidence=np.array([1.5]), threshold=2))

    expected = {
        "": (["idle", "left"], [[0.25, 0.75]]),
        "-fault": (["fault_code", "has_signal"], [[1, 0], [0, 1]]),
        "-evidence": (["left", "threshold"], [[np.nan, 2], [1.5, 2]]),
    }
    last_stamps = set()
    for suffix, (channels, samples) in expected.items():
        assert inlets[suffix].get_sinfo(20).get_channel_names() == channels
        for sample in samples:
            values, stamp = inlets[suffix].pull_sample(20)
            np.testing.assert_array_equal(values, sample)
        last_stamps.add(stamp)
    assert len(last_stamps) == 1
