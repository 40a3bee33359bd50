import json
import re
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pytest

import eegdl
from eegdl import EegdlError
from eegdl.data.opening.sources import open_recordings
from eegdl.data.options import ReadOptions
from eegdl.tasks.self_paced.splits import inner_splits
from eegdl.tasks.self_paced.stretches import find_stretches, windows_of
from tests.builders import ROOT, metrics, noise, read_csv, with_pauses, write_raw

NAMES, RATE = ["Fp1", "C3", "Cz", "C4"], 100


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("self-paced")
    *files, test = (write_raw(folder / f"run{k}_raw.fif", with_pauses(k)) for k in range(3))
    eegdl.export(eegdl.train(files, "self-paced", test=test, out=folder / "run"), folder / "model.onnx")
    return folder


def pushed(model, signal, size=37, **options):
    decoder = eegdl.CommandDecoder(model, channels=NAMES, sfreq=RATE, **options)
    commands = []
    for start in range(0, signal.shape[1], size):
        commands += decoder.push(signal[:, start : start + size])
    return commands


def test_it_scores_events_on_the_test_file(home):
    scores = metrics(home / "run")["commands"]
    assert scores["n_cues"] == 12 and scores["right"] >= 0.9 and scores["false_per_minute"] < 2.5 and scores["usable"]
    assert scores["chance"]["right"] < 0.4 and 0.5 < scores["median_delay"] < 3.5


def test_each_command_has_its_score_in_the_terminal_the_report_and_the_json(cli, home):
    out = cli("train", home / "run0_raw.fif", "--test", home / "run2_raw.fif", "--self-paced", "--out", "run").out
    per_command = metrics("run")["commands"]["per_command"]
    assert list(per_command) == ["left", "right"]
    page = Path("run/report.html").read_text()
    for name, own in per_command.items():
        assert re.search(rf"{name} \(6 cues\) +{own['right']:.1%} of cues right", out)
        assert re.search(rf"<td>{name}</td>\s*<td>6</td>\s*<td>{own['right']:.1%}</td>", page)


def test_predict_stream_and_python_give_the_scored_commands_without_markers(cli, home):
    raw, model = with_pauses(2), home / "model.onnx"
    write_raw(Path("bare_raw.fif"), raw.copy().set_annotations(None))
    cli("predict", home / "run", "bare_raw.fif", "--commands", "--out", "c.csv")
    rows = read_csv("c.csv")
    expected = [(float(row["time"]), row["command"]) for row in rows]
    assert list(rows[0]) == ["file", "time", "command", "confidence"] and 0.5 < float(rows[0]["confidence"]) <= 1
    assert expected == [(float(row["time"]), row["command"]) for row in read_csv(home / "run" / "commands.csv")]
    lines = cli("stream", model, "--replay", "bare_raw.fif", "--speed", 0, "--publish", "").out.splitlines()
    assert [(line["time"], line["command"]) for line in map(json.loads, lines)] == expected
    for size in (7, 100_000):
        assert [command[:2] for command in pushed(model, raw.get_data() * 1e6, size, unit="uV")] == expected


def test_cutting_a_file_short_leaves_the_earlier_commands(cli, home):
    whole = cli("predict", home / "model.onnx", home / "run2_raw.fif", "--commands").out.splitlines()
    time = float(whole[5].split(",")[1])
    for samples, count in ((round(time * RATE), 5), (round(time * RATE) - 1, 4)):
        write_raw(Path(f"cut{count}_raw.fif"), with_pauses(2).crop(0, (samples - 1) / RATE))
        cut = cli("predict", home / "model.onnx", f"cut{count}_raw.fif", "--commands").out.splitlines()
        assert [line.split(",")[1:] for line in cut] == [line.split(",")[1:] for line in whole[: count + 1]]


def test_blinks_jolts_and_gaps_fire_nothing_and_the_budget_moves_without_training(home):
    rest, model = with_pauses(7, classes=("rest",)).get_data(), home / "model.onnx"
    loose, strict = (pushed(model, rest, false_per_minute=budget) for budget in (20, 0.05))
    assert len(loose) > 3 and not strict
    for k, at in enumerate(range(1000, rest.shape[1] - 500, 700)):
        rest[:, at : at + 40] += [
            np.outer([3e-4, 6e-5, 6e-5, 6e-5], np.hanning(40)),
            np.array([[0], [1e-3], [0], [0]]),
            np.nan,
        ][k % 3]
    times = [command.time for command in pushed(model, rest, false_per_minute=20)]
    spoilt = [time for time in times if 10 < time < rest.shape[1] / RATE - 5]
    assert spoilt  # between the faults, it fires as ever
    assert all((time - 10) % 7 > 2.5 or (time - 10) % 7 < 0.05 for time in spoilt)
    assert not pushed(model, rest, false_per_minute=0.05)


def test_a_louder_day_does_not_silence_it(home):
    assert len(pushed(home / "model.onnx", 4 * with_pauses(2).get_data())) >= 9


def test_the_example_needs_no_torch(home):
    example = str(ROOT / "examples" / "commands.py")
    program = f"import runpy, sys; runpy.run_path({example!r}); assert 'torch' not in sys.modules"
    done = subprocess.run(
        [sys.executable, "-c", program, home / "model.onnx", home / "run2_raw.fif"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "s: left" in done.stdout, done.stderr


def test_a_terminal_gets_bars(cli, home, monkeypatch):
    monkeypatch.setattr("eegdl.cli.stream._is_terminal", lambda: True)
    out = cli("stream", home / "model.onnx", "--replay", home / "run2_raw.fif", "--speed", 0, "--publish", "").out
    assert "left ########|#" in out and "right ........|...." in out and "{" not in out


def test_commands_go_out_as_lsl_markers(home):
    from mne_lsl import lsl

    from eegdl.live.outlets import Publisher
    from eegdl.online.commands import Command
    from eegdl.online.decoder import Decision

    publisher = Publisher("self-paced-test", ("idle", "left"), commands=True)
    (stream,) = lsl.resolve_streams(timeout=10, name="self-paced-test-commands")
    inlet = lsl.StreamInlet(stream)
    inlet.open_stream(timeout=10)
    for command in (None, Command(3, "left", 0.9)):
        publisher.publish(Decision(1, 3, np.array([0.1, 0.9]), command=command))
    assert stream.stype == "Markers" and inlet.pull_sample(timeout=10)[0] == ["left"]


def test_no_training_window_overlaps_one_that_sets_the_threshold(home):
    stretches = find_stretches(open_recordings(sorted(home.glob("run[01]_raw.fif")), ReadOptions()), ReadOptions())
    windows = windows_of(stretches, 2, ReadOptions())
    folds = [(split.test, windows[split.train_index(windows)]) for split in inner_splits(windows, stretches, 4)]
    assert sum(stretch.stop - stretch.start for held, _ in folds for stretch in held) == pytest.approx(2 * 140)
    for held, rest in folds:
        for stretch in held:
            starts = rest.origin.onset[rest.origin.file == stretch.recording.name]
            assert ((starts + 2 <= stretch.start - 2) | (starts >= stretch.stop)).all()


@pytest.mark.figures
def test_one_file_with_one_command_and_no_durations(cli):
    write_raw(Path("one_raw.fif"), with_pauses(3, ("right", "Rest"), 24, duration=0))
    out = cli("train", "--self-paced", "one_raw.fif", "--false-per-minute", 2, "--out", "run").out
    scores, page = metrics("run")["commands"], Path("run/report.html").read_text()
    assert scores["budget"] == 2 and scores["n_cues"] == 3 and scores["right"] == 1 and "--commands" in out
    assert 'alt="Timeline"' in page and 'alt="Hits against false commands"' in page
    assert eegdl.load("run").classes_.tolist() == ["idle", "right"] and "Wrote" in cli("report", "run").out


def test_noise_is_not_good_enough(cli):
    raw = noise(0, trials=24).pick(["C3", "Cz", "C4"])
    write_raw(Path("noise_raw.fif"), raw.set_annotations(raw.annotations[::2]))
    out = cli("evaluate", "noise_raw.fif", "--self-paced", "--folds", 3, "--out", "run").out
    assert "Not good enough for control" in out and metrics("run")["commands"]["n_cues"] == 12


def test_what_cannot_work_is_refused(cli, home, model):
    raw, run = with_pauses(0), home / "run0_raw.fif"
    mne.Epochs(raw, tmin=0, tmax=3, baseline=None, verbose="error").save("cut-epo.fif", verbose="error")
    write_raw(
        Path("busy_raw.fif"), raw.copy().set_annotations(mne.Annotations(4 * np.arange(34), 4, ["left", "right"] * 17))
    )
    write_raw(Path("copy_raw.fif"), raw)
    eegdl.Decoder.of(model).save("cued.eegdl")
    for words, reason in {
        ("train", "cut-epo.fif", "--self-paced"): "idle time",
        ("train", "busy_raw.fif", "--self-paced"): "too little idle time",
        ("train", run, "--test", "copy_raw.fif", "--self-paced"): "also training trials",
        ("train", run, "--false-per-minute", 1): "Add --self-paced",
        ("predict", "cued.eegdl", run, "--commands"): "--self-paced",
        ("predict", home / "run", run, "--commands", "--false-per-minute", 0): "above 0",
        ("stream", home / "run", "--replay", run, "--threshold", 0.7): "Use --false-per-minute",
    }.items():
        assert reason in cli(*words, code=2).err
    with pytest.raises(EegdlError, match="4 channels x samples"):
        eegdl.CommandDecoder(home / "model.onnx").push(np.zeros((25, 4)))


def test_a_real_person(real):
    files = sorted(real.glob("peterson/sub-04*"))
    scores = eegdl.train(files[:1], "self-paced", test=files[2]).commands
    assert scores["right"] > scores["chance"]["luck"] and scores["false_per_minute"] < 2.5


def test_a_cue_lasts_as_it_states_unless_told():
    def lengths(duration, seconds=None):
        file = write_raw(
            Path(f"{duration}_{seconds}_raw.fif".replace(".", "-", 1)), with_pauses(0, cues=2, duration=duration)
        )
        (stretch,) = find_stretches(open_recordings(file, ReadOptions()), ReadOptions(), seconds)
        return {round(cue.end - cue.onset, 2) for cue in stretch.cues}

    assert lengths(5.0) == {5} and lengths(0.01) == {3.5} and lengths(1.25, 4) == {4}
    with pytest.warns(eegdl.EegdlWarning, match="cue_seconds"):
        assert lengths(1.25) == {1.25}
