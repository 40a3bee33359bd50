import re
import threading
import time
import uuid
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegdl import EegdlError, EegdlWarning
from eegdl.config.catalog import load_config
from eegdl.decoder.fitting import fit_model
from eegdl.decoder.model_file import save_model
from eegdl.live import liblsl
from eegdl.live.listening import listen
from eegdl.live.outlets import Publisher
from eegdl.live.sources.base import Layout
from eegdl.live.sources.opening import SourceRequest
from eegdl.online.decoder import OnlineDecoder, OnlineOptions
from tests.builders import as_raw, continuous, probabilities, wait_for, write_raw
from tests.live.boards import Played, simulate_time


@pytest.fixture(scope="module")
def quick(easy):
    return fit_model(load_config("tangent-space"), easy[:60])


@pytest.fixture(scope="module")
def signal(easy):
    return continuous(easy[60:63])[0]


def decide(model, signal, scale=1.0, newest_only=False, **options):
    return OnlineDecoder(model, model.info.signal.channels, 125, scale, OnlineOptions(**options)).push(
        signal, newest_only
    )


@pytest.mark.parametrize(("align", "sfreq"), [("online", 125), ("none", 125), ("online", 200)])
def test_a_replay_agrees_with_predict(cli, model, easy, align, sfreq):
    save_model(model, Path("model.eegdl"))
    raw = as_raw(easy[60:64]).set_annotations(None).apply_function(lambda x: 2 * x).resample(sfreq, verbose="error")
    write_raw(Path("a_raw.fif"), raw)
    cli("predict", "model.eegdl", "a_raw.fif", "--align", align, "--out", "p.csv")
    lines = cli(
        "stream", "model.eegdl", "--replay", "a_raw.fif", "--speed", 0, "--align", align, "--publish", ""
    ).out.splitlines()
    assert len(lines) == 35
    np.testing.assert_allclose([float(line.split()[-1]) for line in lines], probabilities("p.csv")[:, 1], atol=1e-4)


@given(st.integers(1, 900))
def test_chunk_size_changes_nothing_and_memory_stays_one_window(quick, signal, size):
    decoder = OnlineDecoder(quick, quick.info.signal.channels, 125, 1.0, OnlineOptions(step=2))
    decisions = [d for start in range(0, signal.shape[1], size) for d in decoder.push(signal[:, start : start + size])]
    at_once = [d.probabilities for d in decide(quick, signal, step=2)]
    np.testing.assert_allclose([d.probabilities for d in decisions], at_once, atol=1e-6)  # float32 rounds by batch size
    assert decoder.buffer.shape == (11, 375)


def test_a_slow_consumer_skips_to_the_newest_window(quick, signal):
    every, (newest,) = decide(quick, signal), decide(quick, signal, newest_only=True)
    assert (newest.onset, newest.skipped) == (every[-1].onset, len(every) - 1)


def test_smoothing_and_threshold(quick, signal):
    plain, smooth = decide(quick, signal), decide(quick, signal, smooth=0.75, threshold=0.8)
    np.testing.assert_allclose(
        smooth[1].probabilities, 0.75 * plain[0].probabilities + 0.25 * plain[1].probabilities, atol=1e-6
    )
    unsure = [d.probabilities.max() < 0.8 for d in smooth]
    assert [d.label == "none" for d in smooth] == unsure and any(unsure) and not all(unsure)


@pytest.mark.parametrize(
    ("factor", "fault"), [(np.nan, "NaN"), (np.arange(11)[:, None] > 4, "C3 is flat"), (1e6, "scale")]
)
def test_a_faulty_signal_gets_no_guess(quick, signal, factor, fault):
    assert {(d.label, fault in d.fault, d.probabilities[0]) for d in decide(quick, signal * factor)} == {
        ("none", True, 0.5)
    }


def test_an_unstated_unit_is_told_by_size(quick, signal):
    with pytest.warns(EegdlWarning, match="µV"):
        decisions = decide(quick, signal * 1e6, scale=None)
    np.testing.assert_allclose(decisions[-1].probabilities, decide(quick, signal)[-1].probabilities, atol=1e-5)


def test_a_missing_channel_is_named(quick):
    with pytest.raises(EegdlError, match="Missing channel Pz"):
        OnlineDecoder(quick, quick.info.signal.channels[:-1], 125, 1.0, OnlineOptions())


def test_a_real_outlet_is_decoded_through_a_stall_and_a_drop(quick, signal):
    lsl = pytest.importorskip("mne_lsl.lsl")
    name, messages, decisions, expected = uuid.uuid4().hex, [], [], decide(quick, signal, step=3)
    publisher = Publisher(f"{name}-out", quick.info.signal.classes)
    listener = lsl.StreamInlet(lsl.resolve_streams(10, name=f"{name}-out")[0])
    listener.open_stream(10)

    def headset():
        info = lsl.StreamInfo(name, "EEG", 11, 125, "float32", uuid.uuid4().hex)
        info.set_channel_names([channel.upper() for channel in quick.info.signal.channels[::-1]])
        info.set_channel_units("microvolts")
        return lsl.StreamOutlet(info)

    def consume():
        for decision in listen(
            quick, SourceRequest(name), OnlineOptions(step=3), on_message=messages.append, seconds=90
        ):
            if not decision.is_from_signal:
                continue
            decisions.append(decision)
            publisher.publish(decision)
            if len(decisions) == 3:
                return

    def send(outlet, k):
        assert outlet.wait_for_consumers(30)
        time.sleep(0.3)
        outlet.push_chunk(np.ascontiguousarray(signal[::-1, 375 * k : 375 * (k + 1)].T * 1e6, np.float32))
        wait_for(lambda: len(decisions) > k, 30)

    outlet, thread = headset(), threading.Thread(target=consume, daemon=True)
    thread.start()
    send(outlet, 0)
    wait_for(lambda: "stalled" in messages[-1], 30)
    send(outlet, 1)
    del outlet
    wait_for(lambda: "lost" in messages[-1], 30)
    send(headset(), 2)
    thread.join(10)
    assert "back" in messages[-1]
    np.testing.assert_allclose([d.probabilities for d in decisions], [d.probabilities for d in expected[:3]], atol=1e-4)
    np.testing.assert_allclose(listener.pull_sample(10)[0], expected[0].probabilities, atol=1e-4)


@pytest.mark.parametrize(
    ("stamps", "fault"),
    [
        (lambda t: 2 * t, "about 6[23] samples come each second"),
        (lambda t: t + 0.4 * (t // 0.6), "samples are being lost|gap"),
        (lambda t: t / 2, "not the stated 125 Hz"),
        (lambda t: 1.002 * np.ceil(t * 8) / 8, ""),
    ],
    ids=["half the rate", "0.4 s of each second lost", "twice the rate", "bursts"],
)
def test_samples_must_span_the_time_that_they_claim(quick, signal, stamps, fault, monkeypatch):
    simulate_time(monkeypatch)
    times = stamps(np.arange(signal.shape[1]) / 125)
    source = Played(Layout(list(quick.info.signal.channels), 125, [1.0] * 11), signal, times)
    decisions = list(listen(quick, source, OnlineOptions(), seconds=times[-1] + 0.1))
    assert {(bool(re.search(fault, d.fault)), d.label == "none") for d in decisions} == {(True, bool(fault))}


def test_among_streams_of_one_name_the_eeg_is_taken_with_its_own_unit(quick, signal):
    lsl = pytest.importorskip("mne_lsl.lsl")
    name, outlets, decisions, channels = uuid.uuid4().hex, [], [], list(quick.info.signal.channels)
    for kind, names in (("ACC", "XYZ"), ("EEG", ["O1", "O2"]), ("EEG", ["AUX", *channels]), ("PPG", "AB")):
        info = lsl.StreamInfo(name, kind, len(names), 125, "float32", uuid.uuid4().hex)
        info.set_channel_names(list(names))
        info.set_channel_units(["volts"] + ["microvolts"] * (len(names) - 1))
        outlets.append(lsl.StreamOutlet(info))
    listening = listen(quick, SourceRequest(name), OnlineOptions(), seconds=30)
    thread = threading.Thread(target=lambda: decisions.append(next(d for d in listening if d.is_from_signal)))
    thread.start()
    assert outlets[2].wait_for_consumers(10)
    time.sleep(0.3)
    outlets[2].push_chunk(np.ascontiguousarray(np.r_[signal[:1], signal][:, :375].T * 1e6, np.float32))
    thread.join()
    np.testing.assert_allclose(decisions[0].probabilities, decide(quick, signal)[0].probabilities, atol=1e-4)


def test_an_absent_stream_is_named(quick):
    pytest.importorskip("mne_lsl.lsl")
    with pytest.raises(EegdlError, match="No LSL stream named 'nobody'"):
        next(listen(quick, SourceRequest("nobody", wait=0.2), OnlineOptions()))


@pytest.mark.parametrize("user_config", [None, "file", "variable"])
def test_liblsl_is_quietened_unless_the_user_has_configured_it(user_config, tmp_path, monkeypatch):
    configs_set = []
    monkeypatch.setattr(liblsl, "require", lambda *names: SimpleNamespace(set_config_content=configs_set.append))
    monkeypatch.setenv("HOME", str(tmp_path))
    if user_config != "variable":
        monkeypatch.delenv("LSLAPICFG")
    if user_config == "file":
        (tmp_path / "lsl_api.cfg").touch()
    liblsl.liblsl.__wrapped__()
    assert len(configs_set) == (user_config is None)
