"""DSI-Streamer's tables, sparse marker columns, Lee 2019, BNCI's 2b and BrainFlow's boards."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import eegdl
from eegdl.config.catalog import load_config
from tests.builders import write_recording
from tests.data.formats import CODES, NAMES, RATE, cells, pulses, times, windows
from tests.data.formats import write_csv as table
from tests.data.test_more_formats import CUES, DATA, EVENTS, LABELS, assert_right, run_of, save_v73

pytestmark = pytest.mark.usefixtures("quietly")
COUNT = np.arange(DATA.shape[1])


def test_a_dsi_streamer_table():
    header = ["Time", *NAMES, "CM", "X1", "Trigger", "Time_Offset", "ADC_Status", "ADC_Sequence", "Event", "Comments"]
    columns = [times(DATA), *(DATA / 1000), *DATA[:2], pulses(DATA, CUES, 1), 0 * COUNT, 85 + 0 * COUNT, COUNT % 256]
    titles = [["# Mains_Frequency_(Hz) =", 60], ["# Sample_Frequency_(Hz) =", RATE], ["# Sensor_Data_Units =", "mV"]]
    padded = [title + [""] * (len(header) - 2) for title in titles]
    table("a.csv", [], [*padded, header, *([*row, 0, ""] for row in np.transpose(columns).tolist())])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert assert_right("a.csv", events=EVENTS).channels == tuple(NAMES)


@pytest.mark.parametrize(
    "header_rows",
    [[["C3 (mV)", "Cz (mV)", "C4 (mV)", "marker"]], [[*NAMES, "marker"], ["mV", "mV", "mV", ""]]],
    ids=["in the names", "in a row"],
)
def test_a_stated_unit_wins_over_the_size_of_the_values(header_rows):
    millivolts = DATA / 20  # as large as EEG in microvolts may be
    table("a.csv", [], [*header_rows, *np.c_[millivolts.T, pulses(DATA, CUES)].tolist()])
    trials = eegdl.read("a.csv", sfreq=RATE, events=EVENTS)
    np.testing.assert_allclose(1e3 * trials.data, windows(millivolts, CUES), atol=1e-5)


def test_columns_in_different_units_are_refused():
    table("a.csv", ["C3 (uV)", "Cz (mV)", "C4 (uV)", "marker"], np.c_[DATA.T, pulses(DATA, CUES)].tolist())
    with pytest.raises(eegdl.EegdlError, match="mixes units"):
        eegdl.read("a.csv", sfreq=RATE, events=EVENTS)


@pytest.mark.parametrize("heading", ["Marker Column", "Notes", "my stimulus"])
@pytest.mark.parametrize("as_codes", [False, True])
def test_cues_in_a_mostly_empty_column(heading, as_codes):
    marks = {round(t * RATE): CODES[name] if as_codes else name for t, name in CUES}
    rows = [[*row, marks.get(i, ""), ""] for i, row in enumerate(np.c_[times(DATA), DATA.T].tolist())]
    assert_right(table("a.csv", ["Timestamp", *NAMES, heading, ""], rows), events=EVENTS if as_codes else None)


@pytest.mark.parametrize("blank", [0, ""])
def test_a_slow_sensors_column_does_not_displace_the_cues(blank):
    marks = {round(t * RATE): CODES[name] for t, name in CUES}
    rows = np.c_[times(DATA), DATA.T].tolist()
    rows = [[*row, marks.get(i, blank), "" if i % 2500 else 60 + i // 2500] for i, row in enumerate(rows)]
    assert_right(table("a.csv", ["time", *NAMES, "code", "HR"], rows), events=EVENTS)


def test_an_electrode_that_is_empty_at_first_is_no_marker_column():
    rows = np.c_[times(DATA), DATA.T, pulses(DATA, CUES, 1)].tolist()
    for row in rows[:450]:
        row[1] = ""
    assert eegdl.read(table("a.csv", ["time", *NAMES, "code"], rows), events=EVENTS).channels == tuple(NAMES)


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_lee_2019(save):
    run = {"x": DATA.T, "t": [round(t * RATE) + 1 for t, _ in CUES], "fs": RATE, "chan": cells(NAMES), "EMG": DATA.T}
    run["y_dec"] = [1 if name == "right" else 2 for name in LABELS]
    run["class"] = (
        np.array([["1", "right"], ["2", "left"]], object) if save is savemat else cells(["1", "2", "right", "left"])
    )
    save("sess02_subj07_EEG_MI.mat", {"EEG_MI_train": run})
    origin = assert_right("sess02_subj07_EEG_MI.mat").origin
    assert (origin.subject[0], origin.session[0]) == ("07", "02")


def test_bnci_horizons_2b_has_five_sessions_and_its_2a_two():
    def save(name, n_channels, count):
        data = np.resize(DATA, (n_channels, DATA.shape[1]))
        savemat(name, {"data": cells([run_of(data) | {"trial": run_of(data)["trial"][:4], "y": [1, 2, 1, 2]}] * count)})

    for name, n_channels, count in (("B01T.mat", 6, 3), ("B01E.mat", 6, 2), ("A01T.mat", 25, 3), ("A01E.mat", 25, 3)):
        save(name, n_channels, count)
    assert eegdl.read(["B01T.mat", "B01E.mat"]).origin.session[::4].tolist() == list("12345")
    assert eegdl.read(["A01T.mat", "A01E.mat"]).origin.session[::4].tolist() == list("111222")


def board(n_columns, n_electrodes):
    """The other columns hold what a Cyton's do: an accelerometer at a tenth of the rate, and status bytes."""
    rng = np.random.default_rng(0)
    values = np.repeat(rng.normal(0, 0.5, (n_columns, len(COUNT) // 10 + 1)), 10, 1)[:, : len(COUNT)]
    values[0] = COUNT % 256
    values[1 : n_electrodes + 1] = np.vstack([DATA, rng.normal(0, DATA.std(), (n_electrodes - 3, len(COUNT)))])
    values[-2], values[-1] = 1.7e9 + COUNT / RATE, pulses(DATA, CUES, 1)
    return values


@pytest.mark.parametrize(
    ("n_columns", "n_electrodes"), [(32, 16), (32, 24), (34, 24), (12, 4), (12, 8), (22, 8), (22, 16), (35, 32)]
)
@pytest.mark.parametrize("name", ["a.npy", "a.csv"])
def test_brainflow_boards_of_one_width_are_told_apart(n_columns, n_electrodes, name):
    values = board(n_columns, n_electrodes)
    np.save(name, values) if name == "a.npy" else np.savetxt(name, values.T, "%.6f", "\t")
    assert assert_right(name, n_electrodes, events=EVENTS).sfreq == RATE


def test_flat_electrodes_or_an_odd_counter_hide_no_board():
    values = board(32, 24)
    values[0], values[21:25] = values[0] + 0.5, 0
    np.save("a.npy", values)
    assert_right("a.npy", 24, events=EVENTS)


def test_a_table_without_brainflows_counter_keeps_all_its_electrodes():
    np.save("a.npy", np.vstack([DATA, DATA[:, ::-1], 1.7e9 + COUNT / RATE, pulses(DATA, CUES, 1)]))
    assert_right("a.npy", 6, events=EVENTS)


def test_an_empty_description_or_list_of_files():
    Path("a.yaml").write_text("model: csp-lda\ndescription:\ndata:\n  test:\n")
    config = load_config(file=Path("a.yaml"))
    assert (config.description, config.data.test) == ("", [])


def test_inspect_lists_sessions_in_natural_order(cli, easy):
    for k, session in enumerate((10, 2, 1)):
        write_recording(Path(f"data/sub-1_ses-{session}_raw.fif"), easy[10 * k : 10 * k + 10])
    assert "3 for each subject: 1, 2, 10" in cli("inspect", "data").out
