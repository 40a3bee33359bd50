from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import eegdl
from eegdl import EegdlError, EegdlWarning
from tests.builders import as_raw, continuous, table_rows, write_raw, write_table

pytestmark = pytest.mark.usefixtures("quietly")


@pytest.fixture(scope="module")
def few(easy):
    return easy[:4].pick(["C3", "Cz", "C4"])


def commas(rows):
    return [[cell.replace(".", ",") for cell in row] for row in rows]


def timed(header, stamp):
    return lambda rows: [[header, *rows[0][1:]], *([stamp(float(row[0])), *row[1:]] for row in rows[1:])]


VARIANTS = {
    "bom": (list, {"encoding": "utf-8-sig", "newline": "\r\n"}),
    "utf-16": (list, {"encoding": "utf-16", "delimiter": "\t"}),
    "old mac": (list, {"newline": "\r"}),
    "code page and units": (
        lambda r: [["time", "C3 (µV)", "Cz (µV)", "C4 (µV)", "marker"], *r[1:]],
        {"encoding": "cp1252"},
    ),
    "row of units": (lambda r: [r[0], ["s", "uV", "uV", "uV", ""], *r[1:]], {}),
    "row of dashes": (lambda r: [r[0], ["-"] * 5, *r[1:]], {}),
    "a spreadsheet error for the first time": (lambda r: [r[0], ["#VALUE!", *r[1][1:]], *r[2:]], {}),
    "decimal commas": (commas, {"delimiter": ";"}),
    "quoted decimal commas": (lambda r: [[f'"{cell}"' for cell in row] for row in commas(r)], {}),
    "title and footer": (lambda r: [["Session 3, 2024"], ["", "", "", "", ""], *r, ["End of file"]], {}),
    "blank rows and a repeated header": (lambda r: [*r[:50], [], [""] * 5, r[0], *r[50:]], {}),
    "letter case and spaces": (lambda r: [[f" {cell.upper()} " for cell in r[0]], *r[1:]], {"delimiter": ", "}),
    "trailing delimiters": (lambda r: [[*row, ""] for row in r], {}),
    "no trailing delimiters": (lambda r: [row if row[-1] else row[:-1] for row in r], {}),
    "index column": (lambda r: [[str(i - 1) if i else "", *row] for i, row in enumerate(r)], {}),
    "torn last row": (lambda r: [*r, ["20.000", "1.5"]], {}),
    "unix milliseconds": (timed("timestamp", lambda t: f"{1.7e12 + 1000 * t:.0f}"), {}),
    "clock time": (timed("Time", lambda t: f"2024-01-02 10:00:{t:06.3f}"), {}),
    "numbered marker column": (lambda r: [r[0], *([*row[:-1], row[-1] or "0"] for row in r[1:])], {"delimiter": " "}),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_tables_as_people_save_them(few, variant):
    change, style = VARIANTS[variant]
    trials = eegdl.read(write_table(Path("a.csv"), change(table_rows(few)), **style))
    assert (trials.channels, trials.sfreq, trials.labels.tolist()) == (few.channels, 125, few.labels.tolist())
    np.testing.assert_allclose(trials.data, few.data, atol=1e-10)


@pytest.mark.parametrize(
    "torn", [["7.2", "3"], ["7.2", "1", "2", "3", "7.208", "1", "2", "3", ""], ["7.2", "1", "#VALUE!", "3", ""]]
)
def test_a_torn_row_costs_its_trial_and_shifts_nothing(few, torn):
    rows = table_rows(few)
    rows[901] = torn
    with pytest.warns(EegdlWarning) as caught:
        trials = eegdl.read(write_table(Path("a.csv"), rows))
    assert any("line 902" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(trials.data, few.data[[0, 2, 3]], atol=1e-10)


def test_numbers_in_a_notation_that_we_do_not_read_never_drop_their_channel(few):
    rows = [[f"({cell[1:]})" if cell.startswith("-") else cell for cell in row] for row in table_rows(few)]
    with pytest.raises(EegdlError, match=r"Line \d+ has '\(.*not a number"):
        eegdl.read(write_table(Path("a.csv"), rows))


def test_a_doubtful_code_page_and_twin_classes_are_pointed_out(events):
    with pytest.warns(EegdlWarning, match="not UTF-8.*line 2"):
        eegdl.read(
            "a_raw.fif", labels=write_table(Path("e.csv"), [events[0], [events[1][0], "лево"]], encoding="cp1251")
        )
    with pytest.warns(EegdlWarning, match="'b c', 'b c.' look alike"):
        eegdl.read("a_raw.fif", labels=write_table(Path("e.csv"), [*events, ["3", "b c."]]))


def test_no_trial_spans_a_pause(few):
    rows = table_rows(few)
    rows[901:] = [[f"{float(row[0]) + 60:.3f}", *row[1:]] for row in rows[901:]]
    trials = eegdl.read(write_table(Path("a.csv"), rows))
    assert trials.sfreq == 125 and trials.origin.trial.tolist() == [0, 2, 3]


def test_without_a_clock_the_rate_is_asked_for(few):
    write_table(Path("a.csv"), [row[1:] for row in table_rows(few)])
    with pytest.raises(EegdlError, match="--sfreq"):
        eegdl.read("a.csv")
    assert len(eegdl.read("a.csv", sfreq=125)) == 4


def test_a_label_column_without_a_header_is_not_taken_for_eeg(few):
    rows = [[*row[1:4], str(1 + i // 1250)] for i, row in enumerate(table_rows(few)[1:])]
    trials = eegdl.read(write_table(Path("a.csv"), rows), sfreq=125, events={"1": "a", "2": "b"})
    assert len(trials.channels) == 3 and set(trials.labels) == {"a", "b"}


@pytest.mark.parametrize(
    ("top", "header", "extra"),
    [
        ([], "timestamps,TP9,AF7,AF8,Right AUX,Marker0", "0.5"),
        (
            ["title:x, start timestamp:1.6e9, headset type:EPOC, sampling rate:eeg_125;mot_32"],
            "Timestamp,EEG.T7,EEG.F3,EEG.F4,CQ.T7,MarkerValueInt",
            "4",
        ),
    ],
    ids=["Muse", "Emotiv"],
)
def test_consumer_headsets(few, top, header, extra):
    codes = {"": "0", "left": "1", "right": "2"}
    rows = [[f"{1.6e9 + float(row[0]):.3f}", *row[1:4], extra, codes[row[4]]] for row in table_rows(few)[1:]]
    trials = eegdl.read(write_table(Path("a.csv"), [top, [header], *rows]), events={"1": "left", "2": "right"})
    assert trials.labels.tolist() == few.labels.tolist() and all(len(name) <= 3 for name in trials.channels)
    np.testing.assert_allclose(trials.data, few.data, atol=1e-10)


def test_markers_on_rows_of_their_own_are_no_samples(few):
    rows = [["TimeStamp", "Delta_TP9", "RAW_TP9", "RAW_AF7", "RAW_AF8", "Elements"]]  # as Mind Monitor writes them
    for time, *samples, mark in table_rows(few)[1:]:
        stamp = f"2024-01-02 10:00:{float(time):06.3f}"
        rows += [[stamp, "", "", "", "", f"/Marker/{mark}"]] * bool(mark) + [[stamp, "0.5", *samples]]
    trials = eegdl.read(write_table(Path("a.csv"), rows))
    assert (trials.channels, trials.labels.tolist()) == (("TP9", "AF7", "AF8"), few.labels.tolist())
    np.testing.assert_allclose(trials.data, few.data, atol=1e-10)


def test_old_openbci_files_have_no_header_and_end_in_an_accelerometer(few):
    top = [["%OpenBCI Raw EEG Data"], ["%Number of channels = 3"], ["%Sample Rate = 125.0 Hz"]]
    rows = [[str(i % 256), *row[1:4], f"{np.sin(i):.3f}", "12:00:01.5"] for i, row in enumerate(table_rows(few)[1:])]
    trials = eegdl.read(write_table(Path("left/a.txt"), top + rows, ", "), window=(2, 5))
    np.testing.assert_allclose(trials.data[0], few.data[0], atol=1e-10)


@pytest.fixture
def events(few):
    write_raw(Path("a_raw.fif"), as_raw(few).set_annotations(None))
    return [
        ["onset", "label"],
        *([f"{t:.3f}", name] for t, name in zip(continuous(few)[1], ["Côté", "b c"] * 2, strict=True)),
    ]


@pytest.mark.parametrize(
    ("change", "style"),
    [
        (list, {}),
        (commas, {"delimiter": ";", "encoding": "cp1252"}),
        (
            lambda r: [["My events"], [], ["Label", "ONSET"], *(row[::-1] for row in r[:0:-1])],
            {"encoding": "utf-16", "delimiter": "\t"},
        ),
        (timed("onset_ms", lambda t: f"{1000 * t:.0f}"), {}),
        (lambda r: [*r[:3], [r[3][0], "CÔTÉ"], r[4]], {}),
    ],
)
def test_events_tables(few, events, change, style):
    write_table(Path("a_events.csv"), change(events), **style)
    trials = eegdl.read(".")
    assert trials.labels.tolist() == ["Côté", "b c"] * 2
    np.testing.assert_allclose(trials.data, few.data, atol=1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (commas, "line 2, has 3 cells"),
        (timed("onset", lambda t: f"{1000 * t:.0f}"), "onset_ms"),
        (lambda r: [*r, ["soon", "b c"]], "line 6: the onset 'soon'"),
        (lambda r: [*r, ["3"]], "line 6"),
        (lambda r: [*r, ["#REF!", "b c"]], "line 6: the onset '#REF!'"),
        (lambda r: r[1:], "needs a header"),
    ],
)
def test_faulty_events_tables_name_the_fault(events, change, message):
    with pytest.raises(EegdlError, match=message):
        eegdl.read("a_raw.fif", labels=write_table(Path("e.csv"), change(events)))


EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 300),
        st.binary(max_size=6) | st.text(',;\t"\n.:-e019 #%', max_size=12).map(str.encode),
    ),
    max_size=5,
)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(["a.csv", "e.csv", "a.npz"]), EDITS, st.floats(0, 2))
def test_any_damage_gives_trials_or_a_clean_error(few, name, edits, kept):
    write_table(Path("a.csv"), table_rows(few[:1]))
    Path("e.csv").write_text("onset,label\n0.1,left\n1.0,right\n")
    np.savez("a.npz", x=few.data[:, :, :125], y=few.targets, fs=125)
    data = Path(name).read_bytes()
    for place, removed, inserted in edits:
        at = int(place**4 * len(data))  # most often near the header
        data = data[:at] + inserted + data[at + removed % (1 + len(data) // 4) :]
    Path(name).write_bytes(data[: int(kept * len(data))])
    try:
        trials = eegdl.read(
            "a.npz" if name == "a.npz" else "a.csv", labels="e.csv" if name == "e.csv" else None, window=(0, 1)
        )
    except EegdlError as error:
        assert name == "a.npz" or "Cannot read" not in str(error), "one of our own parsers crashed"
    else:
        assert len(trials) and np.isfinite(trials.data).all()
