"""The length of training follows the number of trials."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from eegdl import Decoder, EegdlWarning, simulate
from eegdl.config.catalog import as_begun, load_config, validate
from eegdl.config.request import load_request
from eegdl.config.training import Training
from eegdl.data.opening.dataset import Dataset
from eegdl.decoder.spec import specify
from eegdl.experiment.folder import write_config
from eegdl.experiment.resolve import resolve
from eegdl.metrics.verdict import falling_loss
from eegdl.report.page import stored_page
from eegdl.training.batches import Batches
from eegdl.tuning.defaults import default_space
from eegdl.tuning.space import Space

DEFAULT = load_config().training


def epochs(settings, n_trials):
    return settings.count_epochs(Batches.shape(n_trials, settings)[0])


@pytest.mark.parametrize(("n_trials", "expected"), [(40, 30), (360, 13), (405, 13), (1140, 20), (7200, 20)])
def test_the_defaults_epochs(n_trials, expected):
    assert epochs(DEFAULT, n_trials) == expected


@given(st.integers(2, 360), st.sampled_from(["steps", "pretrain_steps", "fine-tuning"]))
def test_up_to_360_trials_train_for_their_steps_alone(n_trials, stage):
    way = {"steps": lambda s: s, "pretrain_steps": Training.for_pretraining, "fine-tuning": Training.for_fine_tuning}
    fixed = DEFAULT.model_copy(update={"large_epochs": None, "pretrain_large_epochs": None})
    assert epochs(way[stage](DEFAULT), n_trials) == epochs(way[stage](fixed), n_trials)


def test_a_pool_and_fine_tuning_follow_the_same_rule():
    assert epochs(DEFAULT.for_pretraining(), 5400) == 20
    assert epochs(DEFAULT.for_fine_tuning(), 5400) == 12


@pytest.mark.parametrize("key", ["training.steps", "voters.power.training.steps", "in a file"])
def test_steps_that_the_user_gives_do_not_grow(key):
    Path("mine.yaml").write_text("training: {steps: 360}")
    request = load_request("default", Path("mine.yaml")) if key == "in a file" else load_request(settings={key: 360})
    settings = request.config.training_of(request.config.networks["power"])
    assert epochs(settings, 1140) == 10
    assert epochs(settings.for_pretraining(), 5400) == 20


def test_given_steps_grow_if_that_is_asked_for_too():
    request = load_request(settings={"training.large_epochs": 15}).with_settings({"training.steps": 360})
    assert epochs(request.config.training, 1140) == 15


def test_a_config_that_an_earlier_release_stored_trains_as_it_did():
    tree = load_config().model_dump(mode="json")
    del tree["training"]["large_epochs"], tree["training"]["pretrain_large_epochs"]
    assert epochs(validate(tree).training, 1140) == 5


def test_a_long_training_is_announced_and_tuned_by_the_key_that_sets_it():
    trials, config = simulate(900), load_config()
    decisions = resolve("fit", [load_request()], Dataset(trials)).decisions
    assert "default trains on 900 trials for 20 epochs (580 steps). training.epochs sets another length." in decisions
    entries, _ = default_space(config, trials, trials.window, with_pool=False)
    assert entries["training.large_epochs"] == [20, 10] and "training.steps" not in entries
    assert "training.steps" in default_space(config, trials[:480], trials.window, with_pool=False)[0]


def test_the_steps_of_the_users_search_space_are_taken_as_they_are(easy):
    entries = {"training.steps": [120, 200]}
    config = load_request(settings={"tuning.space": entries}).config
    assert config.tuning.space == entries and config.training.large_epochs
    assert epochs(Space(entries, config, easy).apply({"training.steps": "120"}).training, 640) == 6


def test_steps_that_were_edited_in_a_runs_config_get_a_warning_if_they_grow():
    write_config(Path("config.yaml"), load_config(settings={"training.steps": 100}), {})
    with pytest.warns(EegdlWarning, match="training.steps is exceeded: training.large_epochs makes it 400 steps"):
        resolve("fit", [load_request(file=Path("config.yaml"))], Dataset(simulate(640)))


def test_several_subjects_lengthen_training_only_under_an_earlier_releases_config(easy):
    steps = [
        specify(config, easy.channels, 3, has_pool=False).training["power"].steps
        for config in (load_config(), as_begun(load_config(), 2))
    ]
    assert steps == [150, 450]


def test_an_evaluation_says_that_the_loss_was_still_falling(easy):
    eegdl.evaluate(easy, Decoder("log-power", settings={"training.epochs": 3}), folds=2, out="run")
    assert "still falling when training ended, in 2 of the 2 folds" in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    ("losses", "is_falling"),
    [([0.7], False), ([0.7, 0.6], True), ([0.7, 0.6, 0.5, 0.495], False), ([0.5, 0.4, 0.4, 0.45], False)],
)
def test_a_loss_counts_as_falling_by_its_last_quarter(losses, is_falling):
    assert bool(falling_loss([{"loss": loss} for loss in losses])) == is_falling
    assert bool(falling_loss([{"loss": 1 / (k + 1), "val_loss": loss} for k, loss in enumerate(losses)])) == is_falling


def test_the_report_says_that_the_loss_was_still_falling(easy):
    eegdl.train(easy[:60], Decoder("log-power", settings={"training.epochs": 3}), test=easy[60:], out="run")
    for page in (Path("run/report.html").read_text(), stored_page([Path("run")])):
        assert "The training loss was still falling when training ended after 3 epochs" in page
