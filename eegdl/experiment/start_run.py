"""Begins to write a run. A folder goes on only with the same experiment, so that no stale result is reused."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from eegdl import usercode
from eegdl.config.catalog import validate, with_bids_names
from eegdl.config.schema import Config
from eegdl.config.trust import all_code, code_to_predict
from eegdl.config.yaml_text import read_yaml
from eegdl.decoder.checks import in_the_models_form, usable
from eegdl.decoder.identity import Identity
from eegdl.decoder.reading_back import check_savable
from eegdl.errors import EegdlError, listing, quietly, warn
from eegdl.experiment.experiment import Entry, Experiment, most_subjects
from eegdl.experiment.folder import RunFolder, write_config
from eegdl.migrate import runs


def corrections_of(entry: Entry, experiment: Experiment) -> runs.Corrections:
    """Return the ways in which this model is trained otherwise than in a run of an earlier format."""
    spec = entry.spec
    voters = spec.config.voters
    has_pipeline = any(voter.kind == "sklearn" for voter in voters.values())
    pretrains_with_epochs = any(settings.epochs and settings.pretrain_steps for settings in spec.training.values())
    has_more_than_networks = len(spec.training) < len(voters)
    subject_counts = {most_subjects(entry.task, [split]) for split in experiment.splits}
    return runs.Corrections(
        own_data=entry.reading.data != experiment.first.reading.data,
        pipeline_with_pool=entry.uses_pool and has_pipeline,
        epochs_with_pool=entry.uses_pool and pretrains_with_epochs,
        class_weights=bool(spec.config.training.class_weights) and has_more_than_networks,
        uneven_subjects=bool(spec.pooled_subjects and spec.training) and len(subject_counts) > 1,
    )


def _changes_since_earlier_format(
    path: Path, stamp: dict[str, Any], experiment: Experiment, identity: Identity
) -> list[str]:
    """Return in words how the experiment differs from a run that stored no identity, but only its config and data."""
    if not (path / "config.yaml").exists():
        return []
    stored_config = with_bids_names(validate(read_yaml(path / "config.yaml")))
    if experiment.command != "evaluate":
        stored_config = stored_config.replacing(evaluation=experiment.asked.evaluation)
    asked = Identity.of(experiment.asked, identity.data)
    earlier = replace(asked, config=stored_config)
    if not runs.has_same_trials(stamp["data"], identity.data):
        earlier = replace(earlier, data=stamp["data"])
    if stored_config.data.init != asked.config.data.init:
        earlier = replace(earlier, start=str(stored_config.data.init))
    return asked.differences(earlier)


def _adopt_earlier_run(path: Path, experiment: Experiment, identity: Identity) -> None:
    """Warn of what a run of an earlier format did not record, and delete the fits that it trained otherwise."""
    unrecorded = [name for name, _ in identity.code]
    if identity.start:
        unrecorded.append("the --init model")
    if unrecorded:
        warn(
            f"{path} was begun by an earlier release, which kept no record of {listing(unrecorded)}. If that has "
            "changed since, start again with --overwrite."
        )
    corrections = [corrections_of(entry, experiment) for entry in experiment.models.values()]
    outdated = list(runs.outdated_files(path, corrections))
    if outdated:
        warn(f"{len(outdated)} stored fit(s) in {path} are run again: an earlier release did not train them as asked.")
    for file in outdated:
        file.unlink()


def _on_one_device(config: Config) -> Config:
    """Return the config, and its rivals, without their number of devices."""
    rivals = [_on_one_device(validate(rival)).model_dump(mode="json") for rival in config.evaluation.rivals]
    evaluation = config.evaluation.model_copy(update={"rivals": rivals})
    return config.with_training(devices=1).replacing(evaluation=evaluation)


def _check_same_experiment(path: Path, stamp: dict[str, Any], experiment: Experiment, identity: Identity) -> None:
    """Refuse another experiment than the one whose `stamp` the folder bears."""
    is_earlier_format = stamp["format"] < runs.IDENTITY_FORMAT
    if is_earlier_format:
        changes = _changes_since_earlier_format(path, stamp, experiment, identity)
    else:
        now, earlier = identity, Identity.from_json(stamp, path / "run.json")
        if stamp["format"] < runs.NAMES_FORMAT:
            earlier = replace(earlier, config=with_bids_names(earlier.config))
        if experiment.command == "evaluate":  # each fold has one device, and fewer at once may be all that fits
            now, earlier = (replace(each, config=_on_one_device(each.config)) for each in (now, earlier))
        changes = now.differences(earlier)
    if changes:
        raise EegdlError(
            f"The run in {path} was started with {' and '.join(changes)}. Repeat its command, or give another --out."
        )
    if is_earlier_format:
        _adopt_earlier_run(path, experiment, identity)
    if stamp["format"] < runs.NAMES_FORMAT and any(entry.uses_pool for entry in experiment.models.values()):
        for file in runs.folds_of_the_prior(path):
            file.unlink()


def _remarks_on_python_objects(experiment: Experiment) -> list[str]:
    """Return a remark on what `config.yaml` cannot hold, and so cannot repeat, if there is any."""
    dataset = experiment.dataset
    trials_by_name = {"the trials": dataset.trials, "the test trials": dataset.test, "the pool": dataset.pool}
    not_held = [name for name, trials in trials_by_name.items() if trials is not None]
    for name, source in usercode.user_objects(all_code(experiment.config)).items():
        if not inspect.isclass(source) and not inspect.isfunction(source):
            not_held.append(f"the parameters of {usercode.without_mark(name)}")
    if not not_held:
        return []
    return [f"Given in Python, and not held here: {listing(dict.fromkeys(not_held))}."]


def _record_start(folder: RunFolder, experiment: Experiment) -> None:
    identity = experiment.identity()
    stamp = folder.stamp()
    if stamp and experiment.command != "tune":
        _check_same_experiment(folder.path, stamp, experiment, identity)
    folder.record(identity.to_json())
    remarks = [*experiment.decisions, *_remarks_on_python_objects(experiment)]
    write_config(folder.path / "config.yaml", experiment.config, experiment.first.idle_voters, remarks)


def refuse_unsavable(experiment: Experiment) -> None:
    """Raise if it shows before any training that a model with the user's code could not be saved."""
    for entry in experiment.models.values():
        config = entry.spec.config
        if any(code_to_predict(config)):
            with quietly():
                signal, _ = in_the_models_form(usable(entry.task.shared, config), experiment.init)
            check_savable(config, signal)


@contextmanager
def begin(folder: RunFolder | None, experiment: Experiment, study_key: str | None = None) -> Iterator[None]:
    """Claim the folder for the block, refuse it if it holds another experiment, and write `run.json` and `config.yaml`.

    Enter it once the input is known to be good. A study checks for itself that it is still the same.
    study_key: commands with the same one share the folder.
    """
    if folder is None:
        yield
        return
    if experiment.command != "evaluate":
        refuse_unsavable(experiment)
    with folder.claim(experiment.asked.training, study_key) as writes:
        if writes:
            _record_start(folder, experiment)
        yield
