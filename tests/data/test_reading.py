import tracemalloc
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest

import eegdl
from eegdl import EegdlError, EegdlWarning, limits
from eegdl.data import reading
from eegdl.data.electrodes.channels import standard_name, unique_names, why_not_eeg
from eegdl.data.opening.sources import open_recordings
from eegdl.data.options import ReadOptions
from eegdl.data.recording import from_continuous, from_epochs
from tests.builders import as_raw, continuous, table_rows, write_raw, write_recording, write_table


@pytest.mark.usefixtures("quietly")
@pytest.mark.parametrize("scale", [1, 1e6], ids=["volts", "microvolts"])
@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a.vhdr", "a.set", "a_raw.fif", "a.csv"])
def test_one_recording_in_any_format_unit_and_order_gives_the_same_predictions(model, easy, name, scale):
    test = easy[60:66]
    mixed = test.pick(np.random.default_rng(0).permutation(test.channels))
    if name == "a.csv":
        write_table(Path(name), table_rows(mixed, scale))
    else:
        write_raw(
            Path(name), as_raw(mixed).apply_function(lambda x: x * (1e3 if "df" in name and scale > 1 else scale))
        )
    trials = eegdl.read(name)
    assert trials.labels.tolist() == test.labels.tolist()
    np.testing.assert_allclose(model.predict_proba(trials), model.predict_proba(test), atol=2e-3)


def test_eeglab_v73_and_epochs(easy):
    from eeglabio.raw import export_set

    signal, cues = continuous(easy[:3])
    export_set(
        "a.set", signal, 125, list(easy.channels), annotations=[easy.labels[:3].tolist(), cues, np.zeros(3)], fmt="v7.3"
    )
    assert b"7.3" in Path("a.set").read_bytes()[:20]
    np.testing.assert_allclose(eegdl.read("a.set").data, easy.data[:3], atol=1e-10)
    epochs = mne.Epochs(as_raw(easy[:4]), tmin=-1, tmax=3, baseline=None, preload=True, verbose="error")
    epochs.export("e.set", verbose="error")
    np.testing.assert_allclose(eegdl.read("e.set", window=(0.5, 2.5)).data, easy.data[:4, :, :250], atol=1e-10)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("FP2", "Fp2"),
        ("EEG Fp2-Ref", "Fp2"),
        ("C3..", "C3"),
        ("T3", "T7"),
        ("EEG:cz", "Cz"),
        ("Fcz.", "FCz"),
        ("C3-C4", "C3-C4"),
    ],
)
def test_channel_spellings(given, expected):
    assert standard_name(given) == expected


def test_repeated_names_become_unique_and_other_sensors_are_known():
    assert unique_names(["EEG", "EEG", "C3", ""]) == ["EEG-1", "EEG-2", "C3", "EEG4"]
    assert all(map(why_not_eeg, ["EOG1", "VEOG", "Trigger", "Counter", "AccelX", "Sample Index", "EXG1"]))
    assert not any(map(why_not_eeg, ["EXG Channel 0", "Channel 1", "TP9", "T7", "E12", "AF7", "Iz"]))


def test_a_trigger_typed_as_eeg_gives_the_cues(easy):
    signal, cues = continuous(easy[:4])
    trigger = np.zeros((1, signal.shape[1]))
    trigger[0, np.round(cues * 125).astype(int)] = 1e-6 * (1 + easy.targets[:4])
    info = mne.create_info([*easy.channels, "Marker"], 125, "eeg")
    path = write_raw(Path("a_raw.fif"), mne.io.RawArray(np.r_[signal, trigger], info, verbose="error"))
    trials = eegdl.read(path, events={"1": "left", "2": "right"})
    assert trials.labels.tolist() == easy.labels[:4].tolist() and trials.channels == easy.channels


def test_a_cropped_fif_keeps_its_cues_in_place(easy):
    write_raw(Path("a_raw.fif"), as_raw(easy[:3]).crop(5))
    np.testing.assert_allclose(eegdl.read("a_raw.fif").data, easy.data[1:3], atol=1e-10)


def test_one_class_map_for_files_that_lack_a_class_and_differ_in_rate(easy):
    write_recording(Path("a_raw.fif"), easy[easy.labels == "right"][:3])
    write_raw(Path("b_raw.fif"), as_raw(easy[:9]).crop(0, 41).resample(250, verbose="error"))
    with pytest.warns(EegdlWarning, match="125, 250 Hz"):
        trials = eegdl.read("*.fif")
    assert (
        trials.classes == ("left", "right")
        and trials.targets[:3].tolist() == [1, 1, 1]
        and trials.shape == (11, 11, 375)
    )


def test_a_channel_that_one_file_lacks_is_named(easy):
    write_recording(Path("a_raw.fif"), easy[:4].pick(["C3", "C4"]))
    write_recording(Path("b_raw.fif"), easy[4:8].pick(["C4", "Cz", "C3"]))
    with pytest.raises(EegdlError, match=r'a_raw.fif lacks channel Cz.*--channels "C3,C4"'):
        eegdl.read(".")


def test_dropped_trials_are_counted_with_their_cause(easy):
    raw = as_raw(easy[:6]).crop(0, 28)
    raw._data[:, 900:950] = np.nan
    raw.annotations.append(13, 1, "BAD_jaw").append(raw.annotations.onset[0], 0, "start")
    with pytest.warns(EegdlWarning, match="3 trial.*1 touching a pause.*1 reaching outside.*1 holding NaN"):
        assert eegdl.read(write_raw(Path("a_raw.fif"), raw)).origin.trial.tolist() == [0, 3, 4]


def test_brainvision_markers_answer_to_their_number(easy):
    write_recording(Path("a.vhdr"), replace(easy[:4], labels=np.array(["Stimulus/S  1", "Stimulus/S 12"] * 2)))
    assert eegdl.read("a.eeg", events={"1": "up", "s12": "down"}).labels.tolist() == ["up", "down"] * 2


def test_bids_names_in_a_path_with_spaces_and_accents(easy):
    write_recording(Path("mes données [1]/sub-é1/ses-2/eeg/sub-é1_ses-2_run-3_eeg.edf"), easy[:4])
    origin = eegdl.read("mes données [1]").origin
    assert (origin.subject[0], origin.session[0], origin.run[0]) == ("é1", "2", "3")


def test_a_file_that_is_named_twice_is_opened_once(easy):
    write_recording(Path("data/a_raw.fif"), easy[:4])
    assert len(open_recordings(["data/a_raw.fif", "data"], ReadOptions())) == 1


def test_a_file_cut_short_is_read_as_far_as_it_goes_and_a_wild_header_refused(easy):
    data = write_recording(Path("a.edf"), easy[:8]).read_bytes()
    Path("a.edf").write_bytes(data[: len(data) // 2])
    with pytest.warns(EegdlWarning) as caught:
        assert len(eegdl.read("a.edf")) == 3
    assert "claim more than the file holds" in str(caught[0].message)
    Path("a.edf").write_bytes(data[:252] + b"9999" + data[256:])
    with pytest.raises(EegdlError, match="claims 9999 channels"):
        eegdl.read("a.edf")


def test_limits_are_stated(easy, monkeypatch):
    monkeypatch.setattr(limits, "SAMPLES", 1000)
    with pytest.raises(EegdlError, match="from 1 to 1,000"):
        eegdl.read(write_recording(Path("a_raw.fif"), easy[:4]))


def test_a_long_recording_is_never_in_memory_whole():
    signal = 1e-5 * np.random.default_rng(0).standard_normal((32, 600_000), np.float32)
    raw = mne.io.RawArray(signal, mne.create_info(32, 1000, "eeg"), verbose="error")
    write_raw(
        Path("long_raw.fif"), raw.set_annotations(mne.Annotations(np.arange(0, 590, 30), 0, ["left", "right"] * 10))
    )
    tracemalloc.start()
    trials = eegdl.read("long_raw.fif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(trials) == 20 and peak < signal.nbytes


def test_the_cache_is_keyed_by_content(easy, monkeypatch, tmp_path):
    monkeypatch.setattr(reading, "_CACHED_BYTES", 0)
    for part, stored in ((easy[:4], 1), (easy[:4], 1), (easy[4:8], 2)):
        write_table(Path("a.csv"), table_rows(part))
        with pytest.warns(EegdlWarning, match="no unit"):
            trials = eegdl.read("a.csv", cache=True)
        assert isinstance(trials.data, np.memmap) and len(list((tmp_path / ".cache").iterdir())) == stored
        np.testing.assert_allclose(trials.data, part.data, atol=1e-10)


@pytest.mark.parametrize("names", [["C3", "C4"], ["C3", "Cz", "C4", "Pz"]])
def test_a_reader_cannot_give_more_or_fewer_names_than_channels(names):
    message = f"a.json names {len(names)} channels, but holds the samples of 3"
    with pytest.raises(EegdlError, match=message):
        from_continuous(Path("a.json"), np.zeros((3, 500)), 100.0, names)
    with pytest.raises(EegdlError, match=message):
        from_epochs(Path("a.json"), np.zeros((2, 3, 500)), 100.0, names, ["left", "right"])
