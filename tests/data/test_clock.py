"""Each trial is the one at its cue, whatever was lost and however the samples are stamped."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import eegdl
from eegdl import EegdlError, EegdlWarning
from eegdl.data.readers.stamps import stamped_clock
from tests.data.formats import NAMES, RATE, cells, pulses, raw_of, session, times, windows, write_paused_edf, write_xdf
from tests.data.formats import write_csv as table

pytestmark = pytest.mark.usefixtures("quietly")
DATA, CUES = session()
TRUE = windows(DATA, CUES)
EVENTS = {"1": "left", "2": "right", "left": "left", "right": "right"}
JITTERS = {
    "none": lambda t, rng: t,
    "rounded": lambda t, rng: t.round(3),
    "scatter": lambda t, rng: t + rng.uniform(-0.003, 0.003, len(t)),
    "bursts": lambda t, rng: (
        (np.arange(len(t)) // 25 * 25 + 24) / RATE + t[0] + rng.uniform(0, 0.003, 600)[np.arange(len(t)) // 25]
    ),
}


def write(form, kept, stamps, offset):
    if form in ("edf", "bdf"):
        return write_paused_edf(f"a.{form}", DATA, CUES, kept)
    stamps, data, moved = stamps[kept], DATA[:, kept], [(t + offset, name) for t, name in CUES]
    if form == "xdf":
        return write_xdf("a.xdf", stamps, data, moved)
    if form == "npz":
        np.savez("b.npz", data=data, times=stamps, fs=RATE)
        table("b_events.csv", ["time", "label"], moved)
        return "b.npz"
    if form == "marker column":
        return table("c.csv", ["time", *NAMES, "marker"], np.c_[stamps, data.T, pulses(DATA, CUES, 1)[kept]].tolist())
    table("a_events.csv", *((["time", "label"], moved) if form == "time" else (["onset", "label"], CUES)))
    return table("a.csv", ["time", *NAMES], np.c_[stamps, data.T].tolist())


def lag(trial, truth):
    """By how many samples the trial's start and end are displaced."""
    shifts = np.arange(-20, 21)
    ends = [np.s_[20:200], np.s_[-200:-20]]
    return max(
        abs(shifts[np.argmax([np.sum(np.roll(trial, -s, 1)[:, e] * truth[:, e]) for s in shifts])]) for e in ends
    )


@pytest.mark.parametrize("form", ["onset", "time", "marker column", "npz", "xdf", "edf", "bdf"])
@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 1000), st.sampled_from([0, 3, 1000.5, 1.7e9]), st.sampled_from(list(JITTERS)))
def test_each_trial_is_the_one_at_its_cue(form, seed, offset, jitter):
    for file in Path().glob("a_events.csv"):
        file.unlink()
    rng, kept, hit = np.random.default_rng(seed), np.ones(DATA.shape[1], bool), np.zeros(len(CUES), bool)
    packet = 25 if jitter == "bursts" or form in ("edf", "bdf") else 1
    for start in rng.choice(np.arange(500, 12000, 1100), 4, replace=False) + 25 * rng.integers(0, 8, 4):
        count = -(-rng.choice([6, 12, 75, 450]) // packet) * packet
        kept[start : start + count] = False
        hit |= [count > 25 and start < (t + 3.5) * RATE and start + count > (t + 0.5) * RATE for t, _ in CUES]
        hit |= [(count > 25 or form == "marker column") and start <= t * RATE < start + count for t, _ in CUES]
    trials = eegdl.read(write(form, kept, JITTERS[jitter](times(DATA) + offset, rng), offset), events=EVENTS)
    assert trials.labels.tolist() == [name for (_, name), lost in zip(CUES, hit, strict=True) if not lost]
    for trial, truth in zip(1e6 * trials.data, TRUE[~hit], strict=True):
        assert lag(trial, truth) <= (jitter in ("scatter", "bursts"))


@pytest.mark.parametrize("form", ["table", "arrays", "fieldtrip"])
@pytest.mark.parametrize("start", [-2, -0.4])
def test_epochs_with_their_own_times_are_cut_from_their_cue(form, start):
    epochs = windows(DATA, CUES, start, 4)
    own, labels = times(epochs) + start, [name for _, name in CUES]
    if form == "table":
        rows = [[t, labels[i], i, *row] for i, x in enumerate(epochs) for t, *row in np.c_[own.round(3), x.T].tolist()]
        path = table("a.csv", ["time", "condition", "epoch", *NAMES], rows)
    elif form == "arrays":
        np.savez(path := "a.npz", x=epochs, y=labels, times=1000 * own)
    else:
        parts = [[x[..., 10 * i :] for i, x in enumerate(part)] for part in (epochs, [own] * 8)]
        info = np.c_[np.arange(8), [1 + (name == "right") for name in labels]]
        content = {"trial": cells(parts[0]), "time": cells(parts[1]), "label": cells(NAMES), "trialinfo": info}
        savemat(path := "a.mat", {"data": content})
    trials = eegdl.read(path, window=(0.5, 3.5), events=EVENTS)
    assert trials.labels.tolist() == labels
    np.testing.assert_allclose(1e6 * trials.data, TRUE, atol=1e-4)


@pytest.mark.parametrize(("column", "shift"), [("sample", 0), ("onset", -3)])
def test_a_cropped_fif_with_an_events_table(column, shift):
    raw_of(DATA).crop(3).save("a_raw.fif", verbose="error")
    table("a_events.csv", [column, "label"], [((t + shift) * (RATE if column == "sample" else 1), n) for t, n in CUES])
    with pytest.warns(EegdlWarning, match="might count"):
        np.testing.assert_allclose(1e6 * eegdl.read("a_raw.fif").data, TRUE, atol=1e-4)


def test_a_packet_counter_places_cues_where_there_are_no_stamps():
    kept = np.r_[0:2000, 2010:4000, 4100 : DATA.shape[1]]
    table("a.csv", ["n", *NAMES], np.c_[kept % 256, DATA.T[kept]].tolist())
    table("a_events.csv", ["onset", "label"], CUES)
    np.testing.assert_allclose(1e6 * eegdl.read("a.csv", sfreq=RATE).data, TRUE[[0, 1, 3, 4, 5, 6, 7]], atol=1e-4)


def test_a_late_burst_that_catches_up_is_no_loss_and_a_drifting_clock_is_followed():
    stamps = np.arange(60_000) / 250.4
    stamps[20_000:21_000] += np.linspace(0.9, 0, 1000)
    clock = stamped_clock(Path("a"), stamps, 1.0, [], stated=250)
    assert not clock.losses() and [clock.slot_at(i / 250.4) for i in (20_100, 59_000)] == [20_100, 59_000]


def test_the_step_in_a_real_xdf_file_is_a_late_burst(cli, real):
    assert json.loads(cli("inspect", real / "formats" / "openbci_markers.xdf", "--json").out)[0]["lost"] == []


def test_a_clock_that_passes_midnight_or_starts_again():
    written = [f"{t // 3600 % 24:02.0f}:{t // 60 % 60:02.0f}:{t % 60:06.3f}" for t in (86380 + times(DATA)).round(3)]
    rows = np.c_[DATA.T, pulses(DATA, CUES)].tolist()
    table("a.csv", ["time", *NAMES, "marker"], [[t, *row] for t, row in zip(written, rows, strict=True)])
    np.testing.assert_allclose(1e6 * eegdl.read("a.csv", events=EVENTS).data, TRUE, atol=1e-4)
    table("a.csv", ["time", *NAMES, "marker"], np.c_[times(DATA) % 30, rows].tolist())
    np.testing.assert_allclose(1e6 * eegdl.read("a.csv", events=EVENTS).data, np.delete(TRUE, 4, 0), atol=1e-4)
    with pytest.raises(EegdlError, match="runs backwards"):
        eegdl.read("a.csv", labels=table("e.csv", ["onset", "label"], CUES))


def test_inspect_shows_what_was_lost_and_a_replay_keeps_the_time(cli):
    kept = (times(DATA) < 20) | (times(DATA) >= 35)
    write_xdf("a.xdf", times(DATA)[kept], DATA[:, kept], CUES)
    assert "15 s (27.8%) of its signal is missing: 15 s at 20.0 s" in cli("inspect", "a.xdf").out
    assert "3 in a gap" in cli("train", "a.xdf", "--model", "tangent-space", "--out", "run").err
    lines = cli("stream", "run", "--replay", "a.xdf", "--speed", 0, "--publish", "", "--step", 1).out.splitlines()
    assert [float(line.split()[0]) for line in lines if "none" not in line] == [*range(18), *range(35, 52)]


def test_xdf_markers_keep_their_stamps_and_must_share_the_eegs_clock():
    setup = [(0.1 * k, "setup") for k in range(12)]
    trials = eegdl.read(write_xdf("a.xdf", times(DATA), DATA, setup + CUES, marker_rate=100))
    np.testing.assert_allclose(1e6 * trials.data, TRUE, atol=1e-4)
    with pytest.raises(EegdlError, match="all 8 markers lie outside"):
        eegdl.read(write_xdf("a.xdf", 1.7e9 + times(DATA), DATA, CUES))


@pytest.mark.parametrize("suffix", ["edf", "bdf"])
def test_channels_at_several_rates_keep_their_own(suffix):
    edfio = pytest.importorskip("edfio")
    file, signal = (edfio.Bdf, edfio.BdfSignal) if suffix == "bdf" else (edfio.Edf, edfio.EdfSignal)
    fast, wave = np.repeat(pulses(DATA, CUES, 1), 4), 20 * np.sin(2 * np.pi * 10 * np.arange(4 * DATA.shape[1]) / 1000)
    rows = [*zip(DATA, [RATE] * 3, NAMES, strict=True), (wave, 1000, "EMG"), (fast, 1000, "Trigger")]
    file([signal(row, rate, label=name, physical_dimension="uV") for row, rate, name in rows]).write(f"a.{suffix}")
    np.testing.assert_allclose(1e6 * eegdl.read(f"a.{suffix}", events=EVENTS).data, TRUE, atol=0.01)
    muscle = 1e6 * eegdl.read(f"a.{suffix}", events=EVENTS, channels=["EMG", "C3"]).data[0, 0]
    np.testing.assert_allclose(muscle, wave[4500:7500:4], atol=0.1)


def test_eeg_at_under_a_quarter_of_the_rate_is_left_out_and_at_half_resampled():
    edfio = pytest.importorskip("edfio")
    rows = [*zip(DATA, [RATE] * 3, NAMES, strict=True), (DATA[0, 1::2], 125, "Fz"), (DATA[1, ::5], 50, "Pz")]
    signals = [edfio.EdfSignal(row, rate, label=name, physical_dimension="uV") for row, rate, name in rows]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(onset, None, name) for onset, name in CUES]).write("a.edf")
    with pytest.warns(EegdlWarning, match="Fz is resampled from 125 to 250 Hz"):
        assert eegdl.read("a.edf").channels == (*NAMES, "Fz")
