"""No class is invented, merged or lost unasked, and every mark of bad data counts."""

import shlex
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from eegdl import EegdlError, EegdlWarning
from eegdl.data.options import parse_events, write_events
from tests.builders import FAST, write_raw
from tests.data.formats import CODES, NAMES, RATE, pulses, raw_of, session, times, windows, write_xdf
from tests.data.formats import write_csv as table

pytestmark = pytest.mark.usefixtures("quietly")
DATA, CUES = session()
LABELS, EVENTS = [name for _, name in CUES], {"1": "left", "2": "right"}


def fif(notes=(), name="a_raw.fif", **rest):
    return write_raw(Path(name), raw_of(DATA, notes, **rest))


def with_column(name, values, path="a.csv"):
    return table(
        path, ["time", *NAMES, name], [[*r, v] for r, v in zip(np.c_[times(DATA), DATA.T], values, strict=True)]
    )


def one_file_each(pattern):
    for i, trial in enumerate(windows(DATA, CUES, 0, 4)):
        name = pattern.format(part=["train", "test"][i % 2], label=LABELS[i], other=["calm", "busy"][i // 4], i=i)
        table(name, NAMES, trial.T.tolist())


@pytest.mark.parametrize("pattern", ["{part}/{label}_{i}.csv", "{part}/{label}/{i}.csv", "s{i}/trial{i}-{label}.csv"])
def test_classes_in_the_names_of_files_and_folders(pattern):
    one_file_each(pattern)
    trials = eegdl.read(".", sfreq=RATE)
    assert len(trials) == 8 and all(
        label in file for label, file in zip(trials.labels, trials.origin.file, strict=True)
    )


def test_train_and_test_are_never_classes():
    one_file_each("{part}/{other}_{i}.csv")
    with pytest.raises(EegdlError, match="--classes busy,calm"):
        eegdl.read(".", sfreq=RATE)
    assert eegdl.read(".", sfreq=RATE, classes=["busy", "calm"]).describe().startswith("8 trials (busy 4, calm 4)")


@pytest.mark.parametrize("header", ["label", "marker"])
def test_between_blanks_zero_is_a_class(header):
    with_column(header, [int(code) - 1 if code else "" for code in pulses(DATA, CUES, 1)])
    assert eegdl.read("a.csv", events={"0": "left", "1": "right"}).labels.tolist() == LABELS


@pytest.mark.parametrize("odd", ["LEFT", "lefft", "", "right"])
def test_one_odd_cell_changes_nothing(odd):
    column = np.array(["", "left", "right"], object)[pulses(DATA, CUES, 4 * RATE).astype(int)]
    column[np.flatnonzero(column == "left")[300]] = odd
    trials = eegdl.read(with_column("label", column))
    assert trials.labels.tolist() == LABELS and trials.window == (0.5, 3.5)


def test_a_shortened_window_is_explained():
    with pytest.warns(EegdlWarning, match="shortened to 0.5 to 2 s, as labels last only 2 s"):
        eegdl.read(with_column("label", [code or "" for code in pulses(DATA, CUES, 2 * RATE)]))


@pytest.mark.parametrize("pattern", ["{}/block{}", "block{1}/{0}"])
@pytest.mark.parametrize(
    "given_as", [{}, {"classes": ["left", "right"]}, {"events": {"left": "left", "right": "right"}}]
)
def test_tags_in_any_order(pattern, given_as):
    raw = raw_of(DATA, [(t, pattern.format(name, 1 + (t > 25))) for t, name in CUES])
    mne.Epochs(raw, tmin=0, tmax=3, baseline=None, verbose="error").save("a-epo.fif", verbose="error")
    for path in (write_raw(Path("a_raw.fif"), raw), "a-epo.fif"):
        assert eegdl.read(path, **given_as).labels.tolist() == LABELS


def test_a_marker_that_fits_two_classes_is_refused():
    path = fif([(onset, f"{name}/fast") for onset, name in CUES])
    with pytest.raises(EegdlError, match="'left/fast' at .* fits the classes fast and left"):
        eegdl.read(path, classes=["left", "fast"])


def test_what_is_joined_or_passed_over_is_said():
    with pytest.warns(EegdlWarning, match="cue/left, response/left are joined"):
        eegdl.read(fif([(t + lag, f"{kind}/{n}") for t, n in CUES for lag, kind in ((0, "cue"), (3, "response"))]))
    assert len(eegdl.read("a_raw.fif", events={"left/cue": "left", "right/cue": "right"})) == 8
    with pytest.warns(EegdlWarning, match="not the markers rest x4"):
        eegdl.read(fif([*CUES, *((t + 4, "rest") for t, _ in CUES[:4])], "b_raw.fif"))


@pytest.mark.parametrize("form", ["fif", "vhdr", "set", "csv", "npz", "xdf"])
def test_a_trigger_channel_in_any_format_with_glitches_on_its_edges(form):
    line = pulses(DATA, CUES) + pulses(DATA, [(t + 4, 7) for t, _ in CUES])
    line[[round((CUES[0][0] + 4) * RATE), round((CUES[1][0] + 4) * RATE) + 4]] = 1, 2
    if form == "csv":
        path = with_column("STI 014", line)
    elif form == "npz":
        np.savez(path := "a.npz", data=np.vstack([DATA, line]), channels=[*NAMES, "TRG"], fs=RATE)
    elif form == "xdf":
        path = write_xdf("a.xdf", times(DATA), np.vstack([DATA, line]), [], [*NAMES, "Trigger"])
    else:
        path = write_raw(Path(f"a_raw.{form}"), raw_of(DATA, trigger=line * 1e-6, name="Trigger", kind="eeg"))
    trials = eegdl.read(path, events=EVENTS)
    assert trials.labels.tolist() == LABELS and trials.channels == tuple(NAMES)


def test_the_amplifiers_state_in_biosemis_status_channel_is_no_part_of_a_code():
    raw = raw_of(DATA, trigger=pulses(DATA, CUES) + (1 << 20), name="Status")
    assert eegdl.read(write_raw(Path("a_raw.fif"), raw), events=EVENTS).labels.tolist() == LABELS


def test_an_analogue_trigger_gives_no_markers(cli):
    noisy = np.random.default_rng(0).normal(0, 3, DATA.shape[1]).round(3)
    for path in (write_raw(Path("a_raw.fif"), raw_of(DATA, trigger=noisy)), with_column("Trigger", noisy)):
        out = cli("inspect", path).out
        assert "analogue" in out and "Markers    none" in out and "eegdl train" not in out


def bids(rows, root_level=False):
    write_raw(Path("sub-01/eeg/sub-01_task-mi_eeg.vhdr"), raw_of(DATA))
    name = "task-mi_events.tsv" if root_level else "sub-01/eeg/sub-01_task-mi_events.tsv"
    table(name, ["onset", "duration", "trial_type", "value"], rows, "\t")


@pytest.mark.parametrize("kind", ["stimulus", "{}", "n/a"])
def test_the_value_column_of_bids(kind):
    bids([("n/a", "n/a", "start", 9), *((t, 4, kind.format(name), CODES[name]) for t, name in CUES)])
    assert eegdl.read(".", events=EVENTS).labels.tolist() == LABELS


def test_bids_sidecars_are_inherited_by_the_files_that_they_fit():
    bids([*((t, 4, name, 1) for t, name in CUES), (CUES[0][0] - 1, 2, "BAD_muscle", 9)], root_level=True)
    table("task-mi_channels.tsv", ["name", "type", "status"], [("CZ", "EEG", "bad")], "\t")
    table("sub-01/task-other_channels.tsv", ["name", "type", "status"], [("C3", "EEG", "bad")], "\t")
    trials = eegdl.read(".")
    assert trials.labels.tolist() == LABELS[1:] and trials.channels == ("C3", "C4")


def test_a_channel_that_bids_gives_another_type_is_left_out():
    bids([(onset, 4, name, 1) for onset, name in CUES])
    table("task-mi_channels.tsv", ["name", "type"], [("C3", "EEG"), ("Cz", "EOG"), ("C4", "n/a")], "\t")
    assert eegdl.read(".").channels == ("C3", "C4")


def test_one_label_file_cannot_serve_several_recordings():
    paths = [fif(), write_raw(Path("b_raw.fif"), raw_of(DATA + 1))]
    with pytest.raises(EegdlError, match="cannot serve several recordings"):
        eegdl.read(paths, labels=table("cues.csv", ["onset", "label"], CUES))


def test_an_events_table_names_epochs_if_it_has_a_row_for_each():
    np.savez("a.npz", x=windows(DATA, CUES), y=np.zeros(len(CUES)), fs=RATE)
    assert eegdl.read("a.npz", labels=table("cues.csv", ["onset", "label"], CUES)).labels.tolist() == LABELS
    with pytest.raises(EegdlError, match="has 7 events, but a.npz has 8 trials"):
        eegdl.read("a.npz", labels=table("cues.csv", ["onset", "label"], CUES[1:]))


def test_a_boundary_costs_only_the_trial_that_it_lies_in():
    """Its duration is that of what EEGLAB removed, and not of bad data that follow."""
    path = fif([*CUES, (CUES[0][0] + 2, "boundary", 20)])
    assert eegdl.read(path).labels.tolist() == LABELS[1:]


@pytest.mark.parametrize("form", ["fif", "edf", "vhdr", "set", "csv", "txt", "epochs"])
def test_bad_annotations_in_every_format_and_export(form):
    raw = raw_of(DATA, [*CUES, (CUES[0][0] - 1, "BAD-blink", 2), (CUES[1][0] + 2, "badSegment", 0.5)])
    if form in ("csv", "txt"):
        raw.annotations.save(f"a_events.{form}", verbose="error")
        path = fif()
    elif form == "epochs":
        events, names = mne.events_from_annotations(raw, verbose="error")
        epochs = mne.Epochs(raw, events, names, 0, 3.5, None, reject_by_annotation=False, verbose="error")
        epochs.save(path := "a-epo.fif", verbose="error")
    else:
        path = write_raw(Path(f"a_raw.{form}"), raw)
    assert eegdl.read(path).labels.tolist() == LABELS[2:]


def test_a_needed_channel_that_is_marked_bad_is_named(cli):
    raw = raw_of(*session(seed=1))
    raw.info["bads"] = ["C3"]
    said = "C3 is marked bad"
    assert said in cli("train", fif(CUES), "--test", write_raw(Path("b_raw.fif"), raw), *FAST, "--out", "run").err
    assert said in cli("predict", "run", "b_raw.fif").err
    assert said in cli("stream", "run", "--replay", "b_raw.fif", "--speed", 0, "--step", 20, "--publish", "").out
    with pytest.warns(EegdlWarning, match=said):
        eegdl.load("run").predict(mne.Epochs(raw, tmin=0.5, tmax=3.5, baseline=None, verbose="error"))


def test_a_list_labels_the_cues_that_events_chooses(cli):
    line = pulses(DATA, [(t + lag, code) for t, _ in CUES for lag, code in ((-1, 1), (0, 2), (4, 3))], 1)
    Path("a_labels.txt").write_text("\n".join(str(CODES[name]) for name in LABELS))
    done = cli("train", fif(trigger=line), "--events", "2=cue", *FAST)
    assert "8 trials (1 4, 2 4)" in done.out and not done.err


@given(st.dictionaries(st.from_regex(r"[a1]([a1,= /]{0,5}[a1])?", fullmatch=True), st.just("x"), min_size=1))
def test_any_marker_can_be_written_after_events(events):
    assert parse_events(write_events(events)) == events


def suggested_runs(cli, path, *flags):
    """Run what `inspect` suggests, and what the error of a plain `train` does. Returns whether there was a command."""
    line = cli("inspect", path, *flags).out.splitlines()[-1]
    words = shlex.split(line) if line.startswith("  eegdl") else [""]
    if words[:2] == ["eegdl", "train"]:
        cli(*words[1:], *FAST)
    if "--events" in words[:-1] and words[0] == "eegdl":
        cli("train", path, *flags, *shlex.split(cli("train", path, *flags, code=2).err.rpartition(" as in ")[2]), *FAST)
    return words[0] == "eegdl"


@pytest.mark.parametrize("pattern", ["task,{}", "a={0},b={0}", "-{}", "it's {} $x", "Stimulus/S  {}", "{}/cue"])
def test_suggested_commands_run_whatever_the_markers_hold(cli, pattern):
    assert suggested_runs(cli, write_xdf("a.xdf", times(DATA), DATA, [(t, pattern.format(CODES[n])) for t, n in CUES]))


def test_no_command_is_suggested_that_cannot_train(cli):
    assert "two classes" in cli("inspect", fif([(t, "left") for t, _ in CUES])).out
    write_raw(Path("b_raw.fif"), raw_of(*session(seed=1)).pick(["C3", "C4"]))
    assert "--channels C3,C4" in cli("inspect", ".").out and suggested_runs(cli, ".")


def test_suggested_commands_run_on_all_real_samples(cli, real):
    samples = set((real / "formats").iterdir()) - {real / "formats" / n for n in ("unreadable.gdf", "A01E.mat")}
    offered = [suggested_runs(cli, path, *["--sfreq", 250] * (path.suffix == ".mat")) for path in sorted(samples)]
    assert sum(offered) >= 9
