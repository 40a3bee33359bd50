"""What the splits of a self-paced model train and test on."""

from pathlib import Path

import pytest

from eegdl import EegdlError
from eegdl.config.request import load_request
from eegdl.experiment.resolve import resolve
from tests.builders import with_pauses, write_raw


def splits_of(seeds_by_name, protocol):
    files = [str(write_raw(Path(f"{name}_raw.fif"), with_pauses(seed, cues=4))) for name, seed in seeds_by_name.items()]
    request = load_request("self-paced", settings={"data.files": files, "evaluation.protocol": protocol})
    return resolve("evaluate", [request]).splits


def test_a_session_is_tested_after_training_on_the_earlier_ones_only():
    def names(stretches):
        return [stretch.name.split("_")[1] for stretch in stretches]

    splits = splits_of({f"sub-1_ses-{k}": k for k in (1, 2, 3)}, "sessions")
    assert [(names(split.train), names(split.test)) for split in splits] == [
        (["ses-1"], ["ses-2"]),
        (["ses-1", "ses-2"], ["ses-3"]),
    ]


def test_a_copy_of_a_run_never_stands_on_the_other_side():
    with pytest.raises(EegdlError, match="also training trials"):
        splits_of({"run-1": 0, "run-2": 0}, "runs")
