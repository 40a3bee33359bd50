"""A run never writes over files that are not a run's."""

from pathlib import Path

import pytest

from eegdl import EegdlError
from eegdl.config.training import Training
from eegdl.experiment.folder import RunFolder


@pytest.mark.parametrize(("name", "overwrite"), [("notes.txt", False), ("config.yaml", False), ("config.yaml", True)])
def test_a_folder_of_other_files_is_refused(tmp_path, name, overwrite):
    (tmp_path / name).write_text("mine")
    with pytest.raises(EegdlError, match="not an eegdl run"):
        RunFolder.choose(tmp_path, "train", overwrite=overwrite).check(Training())


def test_overwrite_writes_beside_files_of_other_names():
    notes = Path("out", "notes.txt")
    notes.parent.mkdir()
    notes.write_text("mine")
    folder = RunFolder.choose(notes.parent, "train", overwrite=True)
    folder.check(Training())
    with folder.claim(Training()) as writes:
        assert writes
    assert notes.read_text() == "mine"
