"""A stateful export is the decoder that was scored, in any runtime, whatever it is given."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import onnx
import onnxruntime
import pytest
import tract

import eegdl
from eegdl.cleaning.states import failed_names
from eegdl.deploy.runtime import open_predictor
from eegdl.online.decoder import OnlineDecoder, OnlineOptions
from eegdl.online.faults import Fault
from tests.builders import QUICK, ROOT, probabilities, read_csv, with_pauses, write_raw

pytestmark = pytest.mark.filterwarnings("ignore::eegdl.EegdlWarning")
FIXTURES = ROOT / "tests" / "fixtures"


class Application:
    """Calls an export as a program without eegdl does."""

    def __init__(self, path):
        self.session = onnxruntime.InferenceSession(path)
        self.meta = {key: json.loads(text) for key, text in self.session.get_modelmeta().custom_metadata_map.items()}
        self.state = np.zeros(self.meta["state_size"], np.float32)

    def step(self, window):
        inputs = {"eeg": np.ascontiguousarray(window, np.float32), "state": self.state}
        names = [output.name for output in self.session.get_outputs()]
        outputs = dict(zip(names, self.session.run(None, inputs), strict=True))
        self.state = outputs["next_state"]
        return outputs

    def windows(self, volts):
        length = self.meta["window_samples"]
        return [volts[:, end - length : end] for end in range(length, volts.shape[1] + 1, self.meta["step_samples"])]

    def run(self, windows):
        steps = [self.step(window) for window in windows]
        return {name: np.array([step[name] for step in steps]) for name in steps[0]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, easy):
    """A cued and a self-paced model, their stateful exports, and a later run."""
    folder = tmp_path_factory.mktemp("stateful")
    eegdl.Decoder(settings=QUICK).fit(easy[:60]).save(folder / "cued.eegdl")
    training = write_raw(folder / "training_raw.fif", with_pauses(0))
    eegdl.train(training, "self-paced").decoder.save(folder / "paced.eegdl")
    write_raw(folder / "later_raw.fif", with_pauses(1, cues=8))
    for name in ("cued", "paced"):
        eegdl.export(folder / f"{name}.eegdl", folder / f"{name}.onnx", stateful=True)
    return folder


@pytest.fixture
def paced(folder):
    return Application(folder / "paced.onnx")


@pytest.fixture
def volts(folder, paced):
    return mne.io.read_raw(folder / "later_raw.fif").get_data(picks=paced.meta["channels"]).astype(np.float32)


def with_every_fault(volts, sfreq):
    volts = volts.copy()
    random = np.random.default_rng(0)

    def during(start, stop):
        return volts[:, round(start * sfreq) : round(stop * sfreq)]

    during(5, 9)[1] = 0
    during(12, 13)[:] = during(12, 13)[:, :1]
    during(17, 23)[2] += random.normal(0, 2e-4, during(17, 23).shape[1])
    during(26, 26.1)[:] = np.nan
    during(30, 33)[0] = np.inf
    during(36, 39)[: len(volts) * 2 // 3] = np.nan
    during(42, 42.5)[:] += random.normal(0, 1e-2, (1, during(42, 42.5).shape[1]))
    during(47, 53)[:] -= during(47, 53).mean(0)
    return volts


def assert_as_in_python(path, application, volts, **options):
    predictor = open_predictor(path)
    options = OnlineOptions.for_commands(predictor.info, **options)
    decisions = OnlineDecoder(predictor, application.meta["channels"], application.meta["sfreq"], 1.0, options).push(
        volts
    )
    found = application.run(application.windows(volts))
    classes = application.meta["classes"]
    np.testing.assert_allclose(found["probabilities"], [each.probabilities for each in decisions], atol=1e-3)
    np.testing.assert_allclose(found["evidence"], np.nan_to_num([each.evidence for each in decisions]), atol=1e-2)
    assert found["fault"].tolist() == [each.code for each in decisions]
    assert found["command"].tolist() == [classes.index(d.command.command) if d.command else -1 for d in decisions]
    for flags, each in zip(found["filled"], decisions, strict=True):
        filled = set(failed_names(predictor.info.signal.channels, each.states * (not each.code)))
        assert set(failed_names(application.meta["channels"], flags)) == filled & set(application.meta["channels"])
    return found


def test_it_gives_the_commands_and_faults_of_its_model(folder, paced, volts):
    found = assert_as_in_python(folder / "paced.eegdl", paced, with_every_fault(volts, paced.meta["sfreq"]))
    assert set(found["fault"]) == set(Fault) - {Fault.SCALE, Fault.CLOCK} and (found["command"] > 0).any()
    assert found["filled"].any(0)[:3].all()


@pytest.mark.parametrize("run", ["format-2/runs/self-paced", "format-3/runs/self-paced"])
def test_a_stored_model_exports(run):
    application = Application(eegdl.export(FIXTURES / run, "old.onnx", stateful=True).path)
    raw = mne.io.read_raw((FIXTURES / run).with_name("paced-test_raw.fif"))
    volts = with_every_fault(raw.get_data(picks=application.meta["channels"]), raw.info["sfreq"])
    assert (assert_as_in_python(FIXTURES / run, application, volts)["command"] > 0).any()


def test_it_is_built_for_another_headset_and_budget(folder, cli):
    raw = mne.io.read_raw(folder / "later_raw.fif", preload=True).pick("eeg").resample(256)
    channels = ["Aux", *raw.ch_names[:0:-1]]
    volts = np.concatenate([np.full((1, raw.n_times), np.nan), raw.get_data(picks=channels[1:])])
    words = "export", folder / "paced.eegdl", "--stateful", "--out", "other.onnx", "--channels", ",".join(channels)
    assert raw.ch_names[0] in cli(*words, code=2).err
    assert "every 64 samples" in cli(*words, "--fill-missing", "--sfreq", 256, "--false-per-minute", 5).out
    application = Application("other.onnx")
    found = assert_as_in_python(folder / "paced.eegdl", application, volts, fill_missing=True, false_per_minute=5)
    assert (found["command"] > 0).any() and not found["filled"].any()
    decoder = eegdl.CommandDecoder("other.onnx")
    assert decoder.threshold == pytest.approx(found["threshold"][0]) and list(decoder.channels) == channels
    assert len(decoder.push(volts)) == np.sum(found["command"] > 0)
    assert ", ".join(channels) in cli("inspect", "other.onnx").out


def test_at_a_high_rate_it_finds_an_electrode_that_is_flat_for_a_while(folder):
    raw = mne.io.read_raw(folder / "later_raw.fif", preload=True).crop(0, 30).resample(1000)
    application = Application(eegdl.export(folder / "paced.eegdl", "fast.onnx", stateful=True, sfreq=1000).path)
    volts = raw.get_data(picks=application.meta["channels"])
    volts[1, 10_000:13_000] = 0
    volts[2, 20_000:] *= 1e8
    assert assert_as_in_python(folder / "paced.eegdl", application, volts)["filled"][:, 1].sum() > 12


def test_a_model_that_fills_nothing_in_answers_a_huge_trial_as_predict_does(easy):
    decoder = eegdl.Decoder("tangent-space", settings={"cleaning.fill": None}).fit(easy[:40])
    data = np.array(easy.data[40:60])
    data[9] *= 300
    found = Application(eegdl.export(decoder, "m.onnx", stateful=True).path).run(data)
    np.testing.assert_allclose(
        found["probabilities"], decoder.predict_proba(replace(easy[40:60], data=data)), atol=1e-3
    )


def test_stream_keeps_the_step_that_a_file_was_built_for(folder, cli, runs):
    cli("export", folder / "cued.eegdl", "--stateful", "--step", 8, "--out", "m.onnx")
    lines = cli("stream", "m.onnx", "--replay", runs[3], "--speed", 0, "--publish", "").out.splitlines()
    assert [float(line.split()[0]) for line in lines[:3]] == [0, 8, 16]


def test_a_cued_file_follows_a_new_day_with_failed_electrodes_and_low_rank(folder, easy):
    random = np.random.default_rng(0)
    data = (np.eye(11) + random.normal(0, 0.15, (11, 11))) @ np.array(easy.data[40:])
    data[5:10, 3] = 0
    data[12, :6] = np.nan
    basis, _ = np.linalg.qr(random.normal(size=(11, 2)))
    data[20:30] -= basis @ basis.T @ data[20:30]
    found = Application(folder / "cued.onnx").run(data)
    expected = eegdl.load(folder / "cued.eegdl").predict_proba(replace(easy[40:], data=data.astype(np.float32)))
    np.testing.assert_allclose(found["probabilities"], expected, atol=1e-3)
    assert found["filled"][5:10, 3].all() and found["fault"][12] == Fault.ELECTRODES and "command" not in found


def nonsense(random, sound):
    """Return a window that no headset should give."""
    values = [0, np.nan, np.inf, -np.inf, 3e38, -1e29, 1e12, 1e-44, 1.0]
    is_hit = [
        np.ones(sound.shape, bool),
        random.random(sound.shape) < 0.5,
        random.random(sound.shape[1]) < 0.02,
    ][random.integers(3)]
    with np.errstate(over="ignore"):
        choices = [random.choice(values[1:-2], sound.shape), sound * 10.0 ** random.choice([-30, -9, 4, 9, 25, 42])]
        if is_hit.all():
            choices.append(np.full(sound.shape, random.choice(values)))
        window = np.where(is_hit, choices[random.integers(len(choices))], sound).astype(np.float32)
    return window if is_hit.all() or np.abs(np.nan_to_num(window, nan=1)).max() >= 1 else np.zeros_like(window)


@pytest.mark.parametrize("seed", range(4))
def test_no_input_gives_nan_fires_or_spoils_the_state(folder, paced, volts, seed):
    random = np.random.default_rng(seed)
    windows = paced.windows(volts)
    paced.state[0] = -1.0
    for window in windows[:100]:
        assert all(np.isfinite(value).all() for value in paced.step(window).values())
        for _ in range(random.integers(3)):
            outputs = paced.step(nonsense(random, window))
            assert all(np.isfinite(value).all() for value in outputs.values())
            assert outputs["fault"] and outputs["command"] == -1
    undisturbed = Application(folder / "paced.onnx").run(windows)["probabilities"][100:]
    np.testing.assert_allclose(paced.run(windows[100:])["probabilities"], undisturbed, atol=0.02)


@pytest.mark.parametrize("value", [np.nan, np.inf, 7.0])
def test_a_state_that_is_not_its_own_begins_a_session(folder, paced, volts, value):
    paced.state[3:] = value
    window = paced.windows(volts)[0]
    np.testing.assert_array_equal(
        paced.step(window)["next_state"], Application(folder / "paced.onnx").step(window)["next_state"]
    )


def test_the_application_reports_a_gap_and_changes_the_sensitivity(folder, paced, volts):
    windows = paced.windows(volts)
    before = Application(folder / "paced.onnx").run(windows)
    first = np.flatnonzero(before["command"] > 0)[0]
    paced.run(windows[:first])
    paced.state[1] = 0.1
    outputs = paced.step(windows[first])
    assert outputs["command"] == -1 and not outputs["evidence"].any() and paced.state[1] == 0

    paced.state[0] = paced.meta["shifts"]["0.1"]
    stricter = eegdl.CommandDecoder(folder / "paced.eegdl", false_per_minute=0.1).threshold
    assert paced.run(windows[:3])["threshold"] == pytest.approx(stricter, abs=1e-3)
    paced.state[0] = np.inf
    assert (paced.run(windows)["command"] == -1).all()


@pytest.mark.parametrize("first", ["paced.onnx", "paced.eegdl"])
@pytest.mark.parametrize("second", ["paced.onnx", "paced.eegdl"])
def test_a_session_goes_on_after_a_restart(folder, volts, first, second):
    volts = volts * np.linspace(0.6, 1.8, len(volts))[:, None]
    half = volts.shape[1] // 2
    going_on = eegdl.CommandDecoder(folder / first)
    going_on.push(volts[:, :half])
    going_on.threshold += 0.25
    restarted = eegdl.CommandDecoder(folder / second, state=going_on.state.tobytes())
    going_on._decoder.restart()
    commands = [[each.command for each in decoder.push(volts[:, half:])] for decoder in (going_on, restarted)]
    assert commands[0] == commands[1] and commands[0]
    np.testing.assert_allclose(restarted.state, going_on.state, rtol=1e-2, atol=1e-3)
    stricter = (eegdl.CommandDecoder(folder / second, false_per_minute=0.1, state=s) for s in (None, going_on.state))
    assert len({decoder.threshold for decoder in stricter}) == 1
    with pytest.raises(eegdl.EegdlError, match="another model"):
        eegdl.CommandDecoder(FIXTURES / "format-3/runs/self-paced.onnx", state=going_on.state)


def test_predict_and_stream_open_it(folder, cli, runs):
    later = folder / "later_raw.fif"
    for name in ("paced.eegdl", "paced.onnx"):
        cli("predict", folder / name, later, "--commands", "--false-per-minute", 3, "--out", f"{name}.csv")
    then, now = ([(row["time"], row["command"]) for row in read_csv(f"paced.{end}.csv")] for end in ("eegdl", "onnx"))
    assert then == now and now
    streamed = cli(
        "stream", folder / "paced.onnx", "--replay", later, "--speed", 0, "--publish", "", "--false-per-minute", 3
    )
    assert [json.loads(line)["command"] for line in streamed.out.splitlines()] == [name for _, name in now]
    for flags in ((), ("--step", 1)):
        for name in ("cued.eegdl", "cued.onnx"):
            cli("predict", folder / name, runs[3], *flags, "--out", f"{name}.csv")
        np.testing.assert_allclose(probabilities("cued.onnx.csv"), probabilities("cued.eegdl.csv"), atol=1e-3)
    assert "holds its alignment" in cli("predict", folder / "cued.onnx", runs[3], "--align", "none", code=2).err
    assert "--commands" in cli("predict", folder / "paced.onnx", later, code=2).err
    assert "Self-paced" in cli("inspect", folder / "paced.onnx").out


@pytest.mark.parametrize(
    ("model", "flags", "words"),
    [
        ("cued", "--stateful --false-per-minute 1", "cued trials"),
        ("paced", "--stateful --step 1", "its own step"),
        ("cued", "--stateful --sfreq 40", "cannot hold"),
        ("cued", "--stateful --channels C3,C3", "more than once"),
        ("cued", "--stateful --channels C3,Cz --fill-missing", "too many"),
        ("cued", "--stateful --out m.pt2", "ONNX file"),
        ("cued", "--step 1", "go with --stateful"),
    ],
)
def test_what_cannot_be_built_is_refused(folder, cli, model, flags, words):
    assert words in cli("export", folder / f"{model}.eegdl", "--out", "m.onnx", *flags.split(), code=2).err
    assert not list(Path().glob("m.*"))


def test_a_plain_export_says_what_it_leaves_out(folder, cli):
    assert "the command rule" in cli("export", folder / "paced.eegdl", "--out", "m.onnx").out


def test_a_file_that_differs_from_its_model_is_not_written(folder, monkeypatch):
    monkeypatch.setattr("eegdl.deploy.tracing.algorithms._LARGEST_VOLTS", 1e-5)
    monkeypatch.setattr("eegdl.deploy.stateful.writing._by_capturing", eegdl.deploy.stateful.writing._by_tracing)
    with pytest.raises(eegdl.EegdlError, match="Nothing was written"):
        eegdl.export(folder / "paced.eegdl", "m.onnx", stateful=True)
    assert not Path("m.onnx").exists()


def test_a_network_of_your_own_exports(easy):
    decoder = eegdl.Decoder(f"{ROOT / 'examples' / 'power_net.py'}:PowerNet", settings={"training.epochs": 1})
    found = Application(eegdl.export(decoder.fit(easy[:40]), "own.onnx", stateful=True).path).run(easy.data[40:60])
    np.testing.assert_allclose(found["probabilities"], decoder.predict_proba(easy[40:60]), atol=1e-3)
    model = tract.onnx().load("own.onnx").into_model().into_runnable()
    first, *_ = model.run([np.array(easy.data[40]), np.zeros_like(found["next_state"][0])])
    np.testing.assert_allclose(first.to_numpy(), found["probabilities"][0], atol=1e-3)


@pytest.mark.parametrize("name", ["cued", "paced"])
def test_it_has_fixed_shapes_and_only_plain_operators(folder, name):
    model = onnx.shape_inference.infer_shapes(onnx.load(folder / f"{name}.onnx"), strict_mode=True)
    onnx.checker.check_model(model)
    graph = model.graph
    assert [(opset.domain, opset.version) for opset in model.opset_import] == [("", 13)]
    assert not {node.op_type for node in graph.node} & {"Loop", "Scan", "If"}
    assert [value.name for value in graph.input] == ["eeg", "state"]
    assert all(dim.dim_value for value in (*graph.input, *graph.output) for dim in value.type.tensor_type.shape.dim)
    types = {value.type.tensor_type.elem_type for value in graph.value_info} | {t.data_type for t in graph.initializer}
    assert onnx.TensorProto.DOUBLE not in types


@pytest.mark.parametrize("name", ["cued", "paced"])
def test_tract_gives_the_same(folder, paced, volts, easy, name):
    application = Application(folder / f"{name}.onnx")
    windows = paced.windows(with_every_fault(volts, paced.meta["sfreq"]))
    if name == "cued":
        windows = np.array(easy.data[60:])
        windows[3:6, 2] = np.nan
    model = tract.onnx().load(str(folder / f"{name}.onnx")).into_model().into_runnable()
    state = application.state
    for window in windows:
        expected = application.step(window)
        outputs = model.run([np.ascontiguousarray(window, np.float32), state])
        found = dict(zip(expected, (output.to_numpy() for output in outputs), strict=True))
        state = found.pop("next_state")
        for key, value in found.items():
            np.testing.assert_allclose(value.astype(float), expected[key], atol=2e-3, err_msg=key)


def example_lines(command, folder, volts):
    volts.T.tofile("samples.f32")
    done = subprocess.run([*command, folder / "paced.onnx", "samples.f32"], capture_output=True, text=True, check=True)
    commands = eegdl.CommandDecoder(folder / "paced.eegdl").push(volts)
    assert len(commands) > 3
    return done.stdout.splitlines(), commands


def test_the_python_example_gives_the_commands(folder, volts):
    lines, commands = example_lines([sys.executable, ROOT / "examples" / "onnx_commands.py"], folder, volts)
    assert lines == [f"{each.time:.2f} {each.command}" for each in commands]


@pytest.mark.skipif("ONNXRUNTIME_CPP" not in os.environ, reason="set ONNXRUNTIME_CPP to the folder of onnxruntime-cpp")
def test_the_cpp_example_gives_the_commands(folder, paced, volts):
    library = Path(os.environ["ONNXRUNTIME_CPP"])
    header = next(library.glob("include/**/onnxruntime_cxx_api.h"))
    flags = ["-I", header.parent, "-L", library / "lib", f"-Wl,-rpath,{library / 'lib'}", "-lonnxruntime"]
    subprocess.run(["c++", "-std=c++17", ROOT / "examples" / "onnx_commands.cpp", "-o", "example", *flags], check=True)
    lines, commands = example_lines(["./example"], folder, volts)
    assert lines == [f"{each.time:.2f} {paced.meta['classes'].index(each.command)}" for each in commands]
