"""The toolboxes' structures, makers' formats and folders that people bring."""

import json
import struct
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import eegdl
from eegdl import EegdlError, EegdlWarning
from eegdl.data.options import ReadOptions
from eegdl.data.readers import table_rows, tables
from tests.builders import write_raw
from tests.data.formats import CODES, NAMES, RATE, cells, pulses, raw_of, session, structures, times, windows
from tests.data.formats import write_csv as table

pytestmark = pytest.mark.usefixtures("quietly")
DATA, CUES = session()
LABELS, EVENTS = [name for _, name in CUES], {"1": "left", "2": "right"}


def assert_right(path, channels=3, atol=1e-3, **options):
    trials = eegdl.read(path, **{"window": (0.5, 3.5), **options})
    assert trials.labels.tolist() == LABELS and len(trials.channels) == channels
    np.testing.assert_allclose(1e6 * trials.data[:, :3], windows(DATA, CUES), atol=atol)
    return trials


def save_v73(path, content):
    """MATLAB's HDF5 layout: arrays transposed, text as 16-bit codes, and cells as references."""
    import h5py

    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for key, inner in value.items():
                put(item, key, inner)
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
        elif np.asarray(value).dtype == object:
            held = group.file.require_group("#refs#")
            links = [[put(held, f"{len(held)}-{id(value)}-{i}", inner).ref] for i, inner in enumerate(value)]
            item, kind = group.create_dataset(name, data=np.array(links, h5py.ref_dtype)), "cell"
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T.astype(float)), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in content.items():
            put(file, name, value)
    with Path(path).open("r+b") as handle:
        handle.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def run_of(data):
    first = [round(t * RATE) + 1 for t, _ in CUES]
    return {"X": data.T, "trial": first, "y": [CODES[n] for n in LABELS], "fs": RATE, "classes": cells(list(CODES))}


EPOCHS = windows(DATA, CUES, -1, 4)
STRUCTURES = {
    "bnci": {"data": cells([run_of(DATA)])},
    "g.tec": {"y": DATA.T, "trig": pulses(DATA, CUES, 4 * RATE)[:, None], "fs": RATE},
    "simulink": {"y": np.vstack([times(DATA), DATA, pulses(DATA, CUES, RATE)])},
    "fieldtrip": {
        "data": {
            "trial": cells(list(EPOCHS)), "time": cells([times(EPOCHS) - 1] * 8), "label": cells(NAMES),
            "fsample": RATE, "trialinfo": np.array([[CODES[name]] for name in LABELS]),
        }
    },
    "eeglab": {
        "EEG": {
            "data": DATA, "srate": RATE, "nbchan": 3, "pnts": DATA.shape[1], "trials": 1,
            "chanlocs": {"labels": cells(NAMES)},
            "event": {"type": cells([CODES[n] for n in LABELS]), "latency": cells([t * RATE + 1 for t, _ in CUES])},
        }
    },
}  # fmt: skip


@pytest.mark.parametrize("save", [savemat, save_v73])
@pytest.mark.parametrize("kind", STRUCTURES)
def test_structures_in_matlab_files(kind, save):
    save("a.mat", STRUCTURES[kind])
    assert_right("a.mat", events=EVENTS)


def test_bnci_horizons_copy_of_2b_has_its_cue_three_seconds_into_the_trial():
    run = run_of(np.vstack([DATA, DATA])) | {"artifacts": [0] * 7 + [1]}
    run["trial"] = [first - 3 * RATE for first in run["trial"]]
    savemat("B01T.mat", {"data": cells([run | {"trial": [], "y": [], "artifacts": []}, run])})
    assert assert_right("B01T.mat", keep_rejected=True).channels == tuple(NAMES) and len(eegdl.read("B01T.mat")) == 7


@pytest.mark.parametrize("name", ["a.set", "a.mat"])
def test_an_eeglab_epochs_class_is_its_event_at_the_cue(name):
    own = [sorted([(-0.5, "cross"), (0, label), *[(3.8, "key")] * (i % 3 == 0)]) for i, label in enumerate(LABELS)]
    events = [(text, (5 * i + 1 + t) * RATE + 1, i + 1) for i, marks in enumerate(own) for t, text in marks]
    eeg = {"data": EPOCHS.transpose(1, 2, 0), "srate": RATE, "xmin": -1, "nbchan": 3, "pnts": 5 * RATE, "trials": 8}
    eeg |= {"chanlocs": structures(["labels"], zip(NAMES)), "event": structures(["type", "latency", "epoch"], events)}
    savemat(name, {"EEG": eeg}, appendmat=False)
    assert assert_right(name).channels == tuple(NAMES)


@pytest.mark.parametrize("milliseconds", [500, np.nan])
def test_an_eeglab_epoch_with_a_boundary_is_dropped(milliseconds):
    """EEGLAB gives no duration to the boundary between two data sets that it has merged."""
    listed = [(label, 0, 0) for label in LABELS]
    listed[0] = (cells([LABELS[0], "boundary"]), cells([0, 2000]), cells([0, milliseconds]))
    eeg = {"data": EPOCHS.transpose(1, 2, 0), "srate": RATE, "xmin": -1, "nbchan": 3, "pnts": 5 * RATE, "trials": 8}
    eeg["epoch"] = structures(["eventtype", "eventlatency", "eventduration"], listed)
    savemat("a.mat", {"EEG": eeg})
    assert eegdl.read("a.mat").labels.tolist() == LABELS[1:]


def test_a_brainflow_array():
    board = np.zeros((24, DATA.shape[1]))
    board[0], board[1:9], board[9:12] = np.arange(DATA.shape[1]) % 256, np.vstack([DATA] * 3)[:8], DATA / 100
    board[22], board[23] = 1.7e9 + (np.arange(DATA.shape[1]) // 120 + 1) * 0.48, pulses(DATA, CUES, 1)
    np.save("a.npy", board)
    assert assert_right("a.npy", 8, events=EVENTS).sfreq == RATE


def test_mind_monitor_and_older_openbci():
    marks, rows = {round(t * RATE): f"/Marker/{CODES[name]}" for t, name in CUES}, []
    for i, (t, *values) in enumerate(np.c_[times(DATA), DATA.T].tolist()):
        stamp = f"2020-01-01 10:00:{t:06.3f}"
        rows += [[stamp, *[""] * 6, marks[i]]] if i in marks else []
        rows.append([stamp, 0.5, *values, 1, 85.0])
    table(
        "a.csv", ["TimeStamp", "Delta_TP9", "RAW_TP9", "RAW_AF7", "RAW_AF8", "HeadBandOn", "Battery", "Elements"], rows
    )
    assert_right("a.csv", events={"/Marker/1": "left", "/Marker/2": "right"})
    titles = [["%OpenBCI Raw EEG Data"], ["%Sample Rate = 250.0 Hz"], ["%Last Columns = Accel Data (in G)"]]
    values = np.vstack([np.arange(DATA.shape[1]) % 256, DATA, DATA, DATA[:2], DATA / 100]).T.tolist()
    table("b.txt", [], titles + [[*row, f"10:00:{i / RATE:06.3f}"] for i, row in enumerate(values)], ", ")
    assert_right("b.txt", 8, labels=table("e.csv", ["onset", "label"], CUES))


def test_bci2000_with_its_names_gains_and_targets():
    parameters = [
        "[ State Vector Definition ]", "Running 1 0 0 0", "TargetCode 8 0 0 3", "[ Parameter Definition ]",
        "Source int SamplingRate= 250Hz 256 1 % // rate", "Source list ChannelNames= 3 C3 Cz C4 // names",
        "Source floatlist SourceChGain= 3 0.01 0.01muV 1e-5mV 1 % % //", "Source floatlist SourceChOffset= 3 5 5 5",
    ]  # fmt: skip
    first = "BCI2000V= 1.1 HeaderLen= 600 SourceCh= 3 StatevectorLen= 2 DataFormat= int16"
    body = np.vstack([np.rint(100 * DATA) + 5, 8 * pulses(DATA, CUES, 1000) + 1]).T.astype("<i2").tobytes()
    Path("a.dat").write_bytes("\r\n".join([first, *parameters, ""]).encode().ljust(600) + body)
    Path("other.dat").write_text("some other program's")
    assert assert_right(".", events=EVENTS).channels == tuple(NAMES)


def test_egi_simple_binary():
    header = struct.pack(">i6hi5hih", 4, 2020, 1, 1, 10, 0, 0, 0, RATE, 3, 1, 0, 0, DATA.shape[1], 2) + b"LEFTRGHT"
    lines = [pulses(DATA, CUES, 1) == code for code in (1, 2)]
    Path("a.raw").write_bytes(header + np.vstack([DATA, *lines]).T.astype(">f4").tobytes())
    assert_right("a.raw", events={"LEFT": "left", "RGHT": "right"})


def test_neuroscan():
    header, channels = bytearray(900), bytearray(75 * 3)
    body, count = np.rint(100 * DATA).T.astype("<i2").tobytes(), DATA.shape[1]
    header[225:245] = b"01/01/20\0\0" + b"10:00:00\0\0"
    struct.pack_into("<H4xH", header, 370, 3, RATE)
    struct.pack_into("<i", header, 864, count)
    struct.pack_into("<i4xi", header, 886, 1125 + len(body), 1)
    for i, name in enumerate(NAMES):
        channels[75 * i : 75 * i + 2] = name.encode()
        struct.pack_into("<ff", channels, 75 * i + 19, i + 1.0, i * i + 1.0)
        struct.pack_into("<f8xf", channels, 75 * i + 59, 2.048, 1.0)
    events = b"".join(struct.pack("<HBBi", CODES[n], 0, 0, 1125 + 6 * (round(t * RATE) + 1)) for t, n in CUES)
    Path("a.cnt").write_bytes(header + channels + body + struct.pack("<Bii", 1, len(events), 0) + events)
    assert_right("a.cnt", events=EVENTS)


def test_a_split_fif_and_linked_folders_are_read_once():
    data, cues = session(80)
    Path("elsewhere").mkdir()
    raw_of(data, cues).save("elsewhere/a_raw.fif", split_size="1.6MB", verbose="error")
    write_raw(Path("data/b_raw.fif"), raw_of(DATA + 1, CUES))
    for name, target in {"linked": "../elsewhere", "again": "../elsewhere", "loop": "."}.items():
        Path("data", name).symlink_to(target)
    parts = sorted(Path("elsewhere").iterdir())
    assert len(parts) > 1 and len(eegdl.read("data")) == 88 and len(eegdl.read(parts)) == 80


def test_warnings_of_mne_that_matter_are_passed_on():
    header = bytearray(write_raw(Path("a.edf"), raw_of(DATA, CUES)).read_bytes())
    header[256 + 104 * 4 : 256 + 104 * 4 + 8] = header[256 + 112 * 4 : 256 + 112 * 4 + 8]
    Path("a.edf").write_bytes(header)
    with pytest.warns(EegdlWarning, match="MNE warns: Physical range is not defined"):
        eegdl.read("a.edf")


def test_a_folder_gets_one_summary_and_days_become_sessions(cli):
    for i, (day, hour) in enumerate([(1, 23), (2, 0), (5, 10)]):
        raw = raw_of(*session(seed=i)).set_meas_date(datetime(2024, 3, day, hour, 30, tzinfo=UTC))
        write_raw(Path(f"data/{i}_raw.fif"), raw.pick(NAMES[: 2 + (i == 2)]))
    out = cli("inspect", "data").out
    assert out.count("Rate") == 1 and "also channel C4: 2_raw.fif" in out and "left x12, right x12" in out
    assert "all files: their dates show different days" in out
    assert (
        cli("inspect", "data", "--details").out.count("Rate")
        == len(json.loads(cli("inspect", "data", "--json").out))
        == 3
    )
    assert eegdl.read("data", channels=["C3"]).origin.session[::8].tolist() == [
        "2024-03-01",
        "2024-03-01",
        "2024-03-05",
    ]


FAULTS = [
    "",
    "# note",
    "1,2",
    "9,1,2,3,4,5,6",
    "9,1,x,3,",
    "9,,,,left",
    "9,1,,3,",
    '9,"1,5",2,3,',
    "9,1,2,3,,",
    "%9,1,2,3,",
]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.integers(500, 1400), st.sampled_from(FAULTS)), max_size=5))
def test_pandas_and_our_own_parser_read_the_same(monkeypatch, faults):
    rows = np.c_[times(DATA), DATA.T, pulses(DATA, CUES)][:1500].tolist()
    for place, line in faults:
        rows.insert(place, [line])
    results = []
    for fewest in (128, 10**9):
        monkeypatch.setattr(table_rows, "_FEWEST_FOR_PANDAS", fewest)
        results += tables.read(Path(table("a.csv", ["time", *NAMES, "marker"], rows)), ReadOptions())
    np.testing.assert_array_equal(*(each.stored(0, each.n_samples, each.rows) for each in results))
    assert results[0].warnings == results[1].warnings and results[0].counts() == results[1].counts()


def test_a_damaged_file_of_each_makers_format_is_named():
    for name in ("a.cnt", "a.nedf", "a.cdt", "a.lay", "a.ns3"):
        Path(name).write_bytes(b"RIFF" + bytes(300))
        with pytest.raises(EegdlError, match=r"a\.\w+|pip install"):
            eegdl.read(name)
