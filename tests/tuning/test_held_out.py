"""Without --test, a study holds out a part of the data, and its search must never see that part."""

from pathlib import Path

import pytest

from eegdl import simulate
from eegdl.config.request import load_request
from eegdl.data.opening.dataset import Dataset
from eegdl.data.pool import shares_samples
from eegdl.data.trials import concatenate
from eegdl.experiment.resolve import resolve
from eegdl.tuning.study import objective_of
from tests.builders import noise, with_origin, with_pauses, write_raw


def objective_and_test_side(model, dataset=None, files=()):
    request = load_request(model, settings={"data.files": [str(file) for file in files]})
    experiment = resolve("tune", [request], dataset)
    (held_out,) = experiment.scheme.splits
    return objective_of(experiment), experiment.first.task.test_side(held_out)


def test_trials_that_come_already_cut(easy):
    objective, test = objective_and_test_side("tangent-space", Dataset(easy))
    assert (len(objective.task.trials), len(test)) == (60, 20)
    assert not shares_samples(objective.task.trials, [test]).any()


def test_trials_that_are_cut_again_with_a_wider_window():
    files = [write_raw(Path(f"run{k}_raw.fif"), noise(k, trials=12)) for k in range(3)]
    objective, test = objective_and_test_side("tangent-space", files=files)
    assert objective.is_widened
    assert (len(objective.task.trials), len(test)) == (24, 12)
    assert not shares_samples(objective.task.trials, [test]).any()


@pytest.mark.usefixtures("quietly")
def test_a_pool_that_also_holds_the_test_trials():
    subjects = [with_origin(simulate(20, seed=k), subject=f"s{k}") for k in range(5)]
    dataset = Dataset(concatenate(subjects[:4]), pool=concatenate(subjects))
    objective, test = objective_and_test_side("tangent-space", dataset)
    assert set(test.origin.subject) == {"s3"}
    assert set(objective.task.pool.trials.origin.subject) == {"s4"}


def test_the_windows_and_the_inner_folds_of_a_self_paced_model():
    files = [write_raw(Path(f"run{k}_raw.fif"), with_pauses(k, cues=6)) for k in range(3)]
    objective, test = objective_and_test_side("self-paced", files=files)
    (test_file,) = set(test.origin.file)
    in_folds = {stretch.recording.name for fold in objective.folds for stretch in (*fold.train, *fold.test)}
    assert len(in_folds) == 2 and test_file not in in_folds
    assert set(objective.task.trials.origin.file) == in_folds
