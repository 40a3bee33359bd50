"""An electrode that fails after training is found, named, filled in and taken back, wherever a model decodes."""

import json
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from eegdl import Decoder, EegdlError, EegdlWarning
from eegdl.cleaning.states import State
from eegdl.deploy.runtime import open_predictor
from eegdl.online.decoder import OnlineDecoder, OnlineOptions
from tests.builders import FAST, ROOT, as_raw, metrics, probabilities, read_csv, with_pauses, write_raw

FAILURES = {
    "flat": (lambda x: 0 * x, "flat or railed"),
    "railed": (lambda x: 0 * x + 0.1875, "flat or railed"),
    "clipped": (lambda x: np.clip(x, -1e-6, 1e-6), "flat or railed"),
    "noisy": (lambda x: x + np.random.default_rng(0).normal(0, 2e-4, x.shape), "noisy"),
    "nan": (lambda x: x * np.nan, "NaN"),
}


@pytest.fixture(scope="module")
def fitted(easy):
    return Decoder("tangent-space").fit(easy[:60])


@pytest.fixture(scope="module")
def saved(fitted, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    fitted.save(folder / "model.eegdl")
    eegdl.export(fitted, folder / "model.onnx")
    return folder


def spoilt(trials, kind, names=("C3",), index=np.s_[:]):
    data = trials.data.copy()
    for name in names:
        row = trials.channels.index(name)
        data[index, row] = FAILURES[kind][0](data[index, row])
    return replace(trials, data=data)


def with_failure(raw, name, kind, start=0.0, stop=np.inf):
    during = (raw.times >= start) & (raw.times < stop)
    return raw.apply_function(lambda x: np.where(during, FAILURES[kind][0](x), x), picks=[name])


@pytest.mark.parametrize("kind", FAILURES)
def test_a_failure_is_named_filled_and_taken_back(fitted, easy, kind):
    test = spoilt(easy[60:], kind, index=np.s_[5:15])
    found = fitted.failed_electrodes(test)
    assert found["C3"].tolist() == [""] * 5 + [FAILURES[kind][1]] * 10 + [""] * 5
    assert (found.drop(columns="C3") == "").all(axis=None)
    with pytest.warns(EegdlWarning, match=r"filled in from the others in 10 of 20 trials: C3 is"):
        assert np.mean(fitted.predict(test) == test.labels) >= 0.9


@given(st.sets(st.integers(0, 10), min_size=1, max_size=3), st.sampled_from(list(FAILURES)), st.integers(60, 79))
def test_exactly_the_failed_electrodes_are_found(fitted, easy, rows, kind, trial):
    eeg = spoilt(easy[trial], kind, [easy.channels[row] for row in rows]).data[0]
    assert set(np.flatnonzero(fitted.model_.info.electrodes.judge(eeg).states)) == rows


def test_a_filled_electrode_has_its_usual_power_and_leaves_the_covariance_whole(fitted, easy):
    electrodes, failed = fitted.model_.info.electrodes, np.array(easy.channels) == "C3"
    filled = np.array([electrodes.fill(trial, failed) for trial in spoilt(easy[60:], "nan").data])
    made, real = (electrodes.spectra.checked(electrodes.spectra.of(x)) for x in (filled, easy[60:].data))
    assert np.array_equal(filled[:, ~failed], easy[60:].data[:, ~failed])
    assert np.corrcoef(made[:, failed].ravel(), real[:, failed].ravel())[0, 1] > 0.85
    assert 0.8 < made[:, failed].var() / real[:, failed].var() < 1.25
    assert 0.6 < np.median(electrodes.surprise(made)[:, failed]) / np.median(electrodes.surprise(real)[:, failed]) < 1.6


def test_a_drop_of_power_another_head_or_another_gain_is_no_failure(fitted, easy):
    deep = eegdl.simulate(20, depth=0.95, seed=1)
    for trials in (
        deep,
        eegdl.simulate(20, seed=5),
        *(replace(easy[60:], data=k * easy[60:].data) for k in (0.05, 20)),
    ):
        assert (fitted.failed_electrodes(trials) == "").all(axis=None)


def test_a_class_with_a_strong_rhythm_of_its_own_is_no_failure():
    rng, labels = np.random.default_rng(0), np.arange(60) % 2
    data = rng.normal(0, 1e-6, (60, 6, 250))
    data[np.arange(60), labels] += 5e-5 * np.sin(2 * np.pi * 10.3 * np.arange(250) / 125 + rng.uniform(0, 6, (60, 1)))
    decoder = Decoder("csp-lda", sfreq=125).fit(data[:40], labels[:40])
    assert (decoder.failed_electrodes(data[40:]) == "").all(axis=None) and decoder.score(data[40:], labels[40:]) == 1


@pytest.mark.parametrize("kind", ["flat", "noisy", "nan"])
def test_past_a_third_of_the_electrodes_there_is_no_answer(fitted, easy, kind):
    test = spoilt(easy[60:], kind, easy.channels[:4], np.s_[:10])
    with pytest.warns(EegdlWarning, match="10 of 20 trials get equal probabilities and no answer.*FC3"):
        assert fitted.predict(test).tolist() == ["none"] * 10 + test.labels[10:].tolist()
        assert fitted.score(test) == 0.5


@pytest.mark.parametrize("count", [9, 11])
def test_noise_on_nearly_all_electrodes_is_no_gain(fitted, easy, count, quietly):
    data = easy.data[60:].copy()
    data[10:, :count] += np.random.default_rng(0).normal(0, 5e-5, data[10:, :count].shape)
    assert (fitted.predict(replace(easy[60:], data=data)) == "none").tolist() == [False] * 10 + [True] * 10


def test_the_alignment_forgets_a_noise_that_grew_until_it_was_found(fitted, easy, quietly):
    data = easy.data[60:].copy()
    data[:, 4] += np.random.default_rng(0).normal(size=(20, 375)) * np.geomspace(2e-6, 4e-5, 20)[:, None]
    test = replace(easy[60:], data=data)
    first = int((fitted.failed_electrodes(test)["C3"] == "noisy").argmax())
    assert 4 < first < 16
    np.testing.assert_allclose(fitted.predict_proba(test)[first:], fitted.predict_proba(test[first:]), atol=1e-5)


def test_no_answer_among_numbers_is_no_class(easy, quietly):
    decoder = Decoder("csp-lda", sfreq=125).fit(easy.data[:60], 2 * easy.targets[:60] - 1)
    assert decoder.predict(np.zeros((1, 11, 375))).tolist() == [-2]


def test_a_jolt_gets_no_answer_and_leaves_the_later_trials_alone(fitted, easy, quietly):
    data = easy.data[60:].copy()
    data[3, :, 100:200] += np.random.default_rng(0).normal(0, 0.1, (11, 100))
    found = fitted.predict_proba(replace(easy[60:], data=data))
    assert np.ptp(found[3]) == 0
    np.testing.assert_allclose(np.delete(found, 3, 0), fitted.predict_proba(easy[60:][np.arange(20) != 3]), atol=1e-6)


@pytest.mark.parametrize("kind", ["railed", "noisy", "nan", "marked"])
def test_predict_says_what_was_filled_from_a_model_file_and_an_export(cli, saved, easy, kind):
    raw = as_raw(easy[60:])
    raw.info["bads"] = ["C3"] if kind == "marked" else []
    write_raw(Path("later_raw.fif"), raw if kind == "marked" else with_failure(raw, "C3", kind, start=50))
    for name in ("model.eegdl", "model.onnx"):
        assert "C3 is" in cli("predict", saved / name, "later_raw.fif", "--out", f"{name}.csv").err
    rows = read_csv("model.onnx.csv")
    assert [row["filled"] for row in rows] == (["C3"] * 20 if kind == "marked" else [""] * 10 + ["C3"] * 10)
    assert rows[-1]["reason"] == f"channel C3 is {'marked bad' if kind == 'marked' else FAILURES[kind][1]}"
    assert np.mean([row["label"] == row["predicted"] for row in rows]) >= 0.9
    np.testing.assert_allclose(probabilities("model.onnx.csv"), probabilities("model.eegdl.csv"), atol=1e-4)


def test_a_sound_recording_gets_the_columns_that_it_always_had(cli, saved, runs):
    assert cli("predict", saved, runs[3]).out.startswith("file,trial,onset,label,predicted,p_left,p_right\n")


def test_what_reading_leaves_out_as_bad_is_filled_in_python(fitted, easy, quietly):
    raw = as_raw(easy[60:])
    raw.info["bads"] = ["C3"]
    events, names = mne.events_from_annotations(raw, verbose="error")
    epochs = mne.Epochs(raw, events, names, 0.496, 3.488, baseline=None, preload=True, verbose="error")
    for trials in (eegdl.read(raw), epochs):
        assert set(fitted.failed_electrodes(trials)["C3"]) <= {"marked bad", "missing"} and fitted.score(trials) >= 0.9
    lost = eegdl.read(with_failure(as_raw(easy[60:]), "C3", "nan", start=53))
    assert fitted.failed_electrodes(lost)["C3"].tolist() == [""] * 10 + ["NaN"] * 10


@pytest.mark.parametrize("command", ["predict", "stream", "train", "export"])
def test_a_missing_channel_is_refused_unless_it_is_to_be_filled(cli, saved, easy, runs, command):
    later = write_raw(Path("later_raw.fif"), as_raw(easy[60:]).drop_channels(["C3"]))
    words = {
        "predict": ["predict", saved, later],
        "stream": ["stream", saved, "--replay", later, "--speed", 0, "--publish", ""],
        "export": ["export", saved, "--out", "new.onnx", "--calibrate", later],
        "train": ["train", *runs[:3], "--test", later, *FAST],
    }[command]
    refusal = cli(*words, code=2).err
    assert "Missing channel C3" in refusal and "--fill-missing" in refusal
    done = cli(*words, "--fill-missing")
    assert "C3 is missing" in done.err + done.out


def test_a_missing_channel_in_python(fitted, easy, quietly):
    test = easy[60:].pick([name for name in easy.channels if name != "C3"])
    with pytest.raises(EegdlError, match=r"Missing channel C3.*fill_missing=True"):
        fitted.predict(test)
    expected = fitted.predict_proba(spoilt(easy[60:], "nan"))
    np.testing.assert_array_equal(fitted.predict_proba(test, fill_missing=True), expected)


def test_no_answer_is_never_a_match(cli, easy, runs):
    raw = as_raw(easy[60:])
    for name in easy.channels[:6]:
        with_failure(raw, name, "railed", start=50)
    later = write_raw(Path("later_raw.fif"), raw)
    cli("train", *runs[:3], "--test", later, *FAST, "--out", "run")
    found, rows = metrics("run"), read_csv("run/predictions.csv")
    assert [row["predicted"] for row in rows[10:]] == ["none"] * 10 and "flat or railed" in rows[-1]["reason"]
    assert (found["n_trials"], found["n_correct"], found["n_unanswered"], found["accuracy"]) == (20, 10, 10, 0.5)
    assert np.sum(found["confusion"]) == 10 and found["kappa"] < 0.4
    assert "10 of 20 match" in cli("predict", "run", later).err


def test_stored_folds_keep_what_was_filled(cli, easy, runs):
    later = write_raw(Path("later_raw.fif"), with_failure(as_raw(easy[60:]), "C3", "flat", start=75))
    words = "evaluate", *runs[:2], later, *FAST, "--protocol", "runs", "--out", "run"
    cli(*words)
    first = Path("run/predictions.csv").read_text()
    cli(*words, "--resume")
    assert first.count(",C3,channel C3 is flat") == 5 and Path("run/predictions.csv").read_text() == first


def test_a_stream_fills_in_and_takes_back(saved, easy):
    raw = with_failure(as_raw(easy[60:]), "C3", "noisy", 30, 60)
    decoder = OnlineDecoder(open_predictor(saved / "model.onnx"), raw.ch_names, 125, 1.0, OnlineOptions())
    decisions = decoder.push(raw.get_data())
    row = raw.ch_names.index("C3")
    assert {d.states[row] for d in decisions if d.onset >= 30 and d.end <= 60} == {State.NOISY}
    assert {d.states[row] for d in decisions if d.end <= 30 or d.onset >= 60} == {State.SOUND}
    assert not any(decision.fault for decision in decisions)


@pytest.mark.parametrize("kind", ["railed", "noisy", "nan"])
def test_commands_go_on_with_a_failed_electrode(cli, kind):
    write_raw(Path("first_raw.fif"), with_pauses(0))
    raw = with_failure(with_pauses(1), "Cz", kind, start=40)
    write_raw(Path("later_raw.fif"), raw)
    trained = cli("train", "first_raw.fif", "--self-paced", *FAST, "--test", "later_raw.fif", "--out", "run")
    assert "Cz is" in trained.err and metrics("run")["commands"]["right"] > 0.8
    assert "Cz is" in cli("predict", "run", "later_raw.fif", "--commands", "--out", "commands.csv").err
    streamed = cli("stream", "run", "--replay", "later_raw.fif", "--speed", 0, "--publish", "")
    decoder = eegdl.CommandDecoder("run")
    times = [command.time for command in decoder.push(raw.get_data())]
    assert times == [json.loads(line)["time"] for line in streamed.out.splitlines()]
    assert times == [float(row["time"]) for row in read_csv("commands.csv")]
    assert decoder.filled == ("Cz",) and "filled in, as channel Cz" in streamed.err


@pytest.mark.parametrize("version", [1, 2])
def test_a_model_of_an_earlier_release_fills_nothing(version, quietly):
    decoder = eegdl.load(next((ROOT / "tests" / "fixtures" / f"format-{version}").rglob("*.eegdl")))
    signal = decoder.model_.info.signal
    data = np.random.default_rng(0).normal(0, signal.amplitude, (2, len(signal.channels), signal.n_samples))
    data[0, 0] = 0
    assert np.ptp(decoder.predict_proba(data), axis=1).astype(bool).tolist() == [False, True]


def test_losing_c3_or_cz_on_real_recordings_costs_little(real, quietly):
    trials, lost = eegdl.read(real / "peterson"), {"C3": [], "Cz": []}
    for subject in np.unique(trials.origin.subject):
        is_later = trials.origin.run.astype(int) > 2
        train, test = (trials[(trials.origin.subject == subject) & side] for side in (~is_later, is_later))
        decoder = Decoder("tangent-space").fit(train)
        assert (decoder.failed_electrodes(test) != "").any(axis=1).sum() <= 1
        for name, losses in lost.items():
            losses.append(decoder.score(test) - decoder.score(spoilt(test, "flat", [name])))
    assert max(map(np.mean, lost.values())) <= 0.04
