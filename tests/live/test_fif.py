"""A growing file is whole at every moment, and reads as what was put in."""

import errno
from datetime import UTC, datetime
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from eegdl.data.opening.sources import open_recordings
from eegdl.data.options import ReadOptions
from eegdl.data.readers.cued_session import CuedSession
from eegdl.live.fif import Annotation, GrowingFif, file_start
from eegdl.live.run_files import measurement_info
from eegdl.live.sources.base import Layout
from eegdl.live.timeline import Piece

SIGNAL = 1e-5 * np.random.default_rng(0).standard_normal((3, 3000)).astype(np.float32)


def new_file(path, classes=("left", "right")):
    layout = Layout(["C3", "Cz", "C4"], 100.0, [1.0] * 3)
    info = measurement_info(layout, CuedSession(classes, (0.5, 2.5), "test", False))
    return GrowingFif(path, file_start(info, datetime.now(UTC)), 100.0)


def piece(first, stop):
    return Piece(first, SIGNAL[:, first:stop])


def opened(path):
    return mne.io.read_raw_fif(path, preload=True, verbose="warning")


def marks(raw):
    return [(round(100 * note["onset"]), note["description"]) for note in raw.annotations]


@pytest.mark.filterwarnings("error")
@given(n_writes=st.integers(1, 11), torn_share=st.floats(0, 0.99), goes_on=st.booleans())
def test_a_write_that_breaks_off_anywhere_loses_nothing_before_it(tmp_path_factory, n_writes, torn_share, goes_on):
    """As after a kill; or after a full disk, when the same step is tried again."""
    fif = new_file(tmp_path_factory.mktemp("fif") / "a_raw.fif")
    cues = [Annotation(10, 50, "left"), Annotation(120, 50, "right")]
    steps = [
        lambda: fif.add_samples(piece(0, 100)),
        lambda: fif.set_annotations(cues[:1]),
        lambda: fif.add_samples(piece(100, 200)),
        lambda: fif.set_annotations(cues),
        lambda: fif.add_samples(piece(200, 300)),
        lambda: fif.add_samples(piece(300, 400)),
    ]
    write, positions = fif._write, []

    def breaking_write(position, content):
        positions.append(position)
        if len(positions) != n_writes + 1:
            return write(position, content)
        if len(content) > 16:  # a header is too small to be torn
            write(position, content[: int(torn_share * len(content))])
        raise OSError(errno.ENOSPC, "No space left on device")

    fif._write = breaking_write
    n_done = 0
    with pytest.raises(OSError, match="No space"):
        for step in steps:
            step()
            n_done += 1
    if goes_on:
        for step in steps[n_done:]:
            step()
        fif.close()
        n_done = len(steps)
    else:
        fif._file.close()
    raw = opened(fif.path)
    np.testing.assert_array_equal(raw.get_data(), SIGNAL[:, : [0, 100, 100, 200, 200, 300, 400][n_done]])
    assert marks(raw) == [(10, "left"), (120, "right")][: n_done // 2]


@pytest.mark.parametrize("n_after", [1, 500])
def test_a_gap_stays_a_gap(quietly, n_after):
    fif = new_file(Path("a_raw.fif"))
    for first, stop in ((0, 1000), (1237, 1237 + n_after), (2000, 3000)):
        fif.add_samples(piece(first, stop))
    fif.set_annotations([Annotation(100, 400, "left"), Annotation(900, 400, "left"), Annotation(2100, 400, "right")])
    fif.close()
    raw = opened(fif.path)
    assert [first for first, text in marks(raw) if text == "BAD_ACQ_SKIP"] == [1000, 1237 + n_after]
    np.testing.assert_array_equal(raw.get_data()[:, 2000:], SIGNAL[:, 2000:])
    (recording,) = open_recordings("a_raw.fif", ReadOptions())
    is_missing = np.isnan(recording.fetch(0, 3000, [0])[0])
    np.testing.assert_array_equal(np.flatnonzero(is_missing), np.r_[1000:1237, 1237 + n_after : 2000])
    trials = eegdl.read("a_raw.fif")
    assert trials.labels.tolist() == ["left", "right"]
    np.testing.assert_array_equal(trials.data[1], SIGNAL[:, 2150:2350])


@pytest.mark.parametrize(
    "classes",
    [("left", "right", "rest"), ("A", "M"), ("左手", "a:b", "&amp; é"), ("badminton", "1", "go/stop"), ("769", "770")],
)
def test_any_classes_are_read_without_flags(classes):
    fif = new_file(Path("a_raw.fif"), classes)
    fif.add_samples(piece(0, 3000))
    fif.set_annotations([Annotation(100 + 500 * k, 400, name) for k, name in enumerate(classes)])
    fif.close()
    assert tuple(opened(fif.path).annotations.description) == classes
    trials = eegdl.read("a_raw.fif")
    assert tuple(trials.labels) == classes
    assert trials.window == (0.5, 2.5)


def test_no_file_is_replaced():
    Path("a_raw.fif").write_text("precious")
    with pytest.raises(FileExistsError):
        new_file(Path("a_raw.fif")).add_samples(piece(0, 10))
    assert Path("a_raw.fif").read_text() == "precious"
