"""Runs `train`, `evaluate` and `tune` from Python.

Each takes the models that `Decoder` takes, and writes a run folder only if `out` is given.
"""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from eegdl.api.estimator import Decoder
from eegdl.api.inputs import is_epochs
from eegdl.api.model_argument import as_setting
from eegdl.config.base import without_numpy
from eegdl.config.request import Request
from eegdl.config.schema import Tuning
from eegdl.config.yaml_text import read_yaml
from eegdl.data.opening.dataset import Dataset
from eegdl.data.opening.sources import is_mne_object
from eegdl.data.reading import read, trials_from_epochs, whole_epoch
from eegdl.data.trials import Trials, concatenate
from eegdl.decoder.model import in_float32
from eegdl.errors import EegdlError, warn
from eegdl.experiment.ablation import with_variants
from eegdl.experiment.comparison import with_stored_rivals
from eegdl.experiment.execute import execute
from eegdl.experiment.folder import RunFolder, as_the_run_began
from eegdl.experiment.resolve import resolve
from eegdl.experiment.workers import Workers
from eegdl.metrics.results import Evaluation
from eegdl.shortage import naming_shortages

PathName = str | os.PathLike[str]


def _request_for(model: Any, name: str | None = None) -> Request:
    """Return the request of a `Decoder`, or of anything that it takes as `model`. name: replaces the model's own."""
    decoder = model if isinstance(model, Decoder) else Decoder(model)
    request = decoder.request()
    if name:
        return request.with_config(request.config.replacing(model=name))
    return request


def _requests_to_compare(models: Any) -> list[Request]:
    """Return the requests of one model, a list of models, or a dict that names them."""
    if isinstance(models, Mapping):
        requests = [_request_for(model, str(name)) for name, model in models.items()]
    elif isinstance(models, list | tuple):
        requests = [_request_for(model) for model in models]
    else:
        requests = [_request_for(models)]
    if not requests:
        raise EegdlError("There is no model to evaluate. Give at least one.")
    if len(requests) == 1:
        return with_stored_rivals(requests[0])
    return requests


def _trials_or_files(source: Any) -> Trials | list[str]:
    """Return the trials that come already cut, or else the names of files."""
    is_one = isinstance(source, str | os.PathLike | Trials) or is_mne_object(source)
    items = [source] if is_one else list(source)
    if all(isinstance(item, str | os.PathLike) for item in items):
        return [os.fspath(item) for item in items]
    if all(isinstance(item, Trials) for item in items):
        return concatenate(items)
    if all(map(is_epochs, items)):
        if len(items) > 1:  # each is a run
            return read(items, window=whole_epoch(items[0]))
        return trials_from_epochs(items).trials
    if any(map(is_mne_object, items)):
        raise EegdlError(
            f"A {type(items[0]).__name__} is not cut into trials. Give eegdl.read(raw), or the name of its file."
        )
    raise EegdlError("Give Trials, MNE Epochs or the names of files. Trials.from_array wraps an array.")


def _with_data(requests: Sequence[Request], **sources: Any) -> tuple[list[Request], Dataset]:
    """Return the requests with the names of files as settings, and the trials that come already read.

    sources: by their role, which is `files`, `test`, `pool` or `unlabelled`.
    """
    given = {role: _trials_or_files(source) for role, source in sources.items() if source is not None}
    settings = {f"data.{role}": files for role, files in given.items() if not isinstance(files, Trials)}
    trials = {role: each for role, each in given.items() if isinstance(each, Trials)}
    dataset = Dataset(trials.get("files"), trials.get("test"), trials.get("pool"), trials.get("unlabelled"))
    return [request.with_settings(settings) for request in requests], dataset


def _run_folder(
    out: PathName | None, command: str, request: Request, resume: bool, overwrite: bool
) -> RunFolder | None:
    """Return the checked run folder, or None without `out`."""
    if out is None:
        if resume or overwrite:
            argument = "resume" if resume else "overwrite"
            warn(f"{argument}=True has no effect: without `out`, there is no run folder.")
        return None
    folder = RunFolder.choose(Path(out), command, resume, overwrite)
    folder.check(request.config.training)
    return folder


def _with_decoder(result: Evaluation) -> Evaluation:
    """Give the result its final model as a `Decoder`, if it has one."""
    if result.fitted:
        return replace(result, decoder=Decoder.of(result.fitted))
    return result


@naming_shortages()
@in_float32()
def train(
    trials: Any,
    decoder: Any = "default",
    *,
    test: Any = None,
    pool: Any = None,
    unlabelled: Any = None,
    out: PathName | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Evaluation:
    """Score a model on unseen trials, and return it fitted, as `eegdl train` does.

    Parameters
    ----------
    trials : Trials, mne.Epochs, path or list of paths
        Labelled trials, or the files, folders or globs that hold them.
    decoder : Decoder, or anything that it takes as `model`
        The model and its settings. It is not changed.
    test : Trials, mne.Epochs, path or list of paths, optional
        What to score on. Without it, the last quarter of the subjects, sessions, runs or trials is held out.
    pool : Trials, mne.Epochs, path or list of paths, optional
        Other people's trials, to learn from as well. Those of a tested person are left out.
    unlabelled : Trials, mne.Epochs, path, list of paths or "test", optional
        For `batch.unlabelled` in your network's `training_step`. With "test", the score is transductive.
    out : str or path, optional
        The run folder. Without it, nothing is written.
    resume : bool
        Go on with the interrupted run in `out`.
    overwrite : bool
        Replace the run in `out`.

    Returns
    -------
    Evaluation
        Its `decoder` is the final model, fitted on all of `trials`.

    Raises
    ------
    EegdlError
        If the data or settings cannot be used, `test` shares samples with `trials`, or `out` is taken.

    Examples
    --------
    >>> import eegdl
    >>> result = eegdl.train(eegdl.simulate(80, depth=0.8), "tangent-space")
    >>> result.n_trials, result.beats_chance
    (20, True)
    """
    request = _request_for(decoder)
    folder = _run_folder(out, "train", request, resume, overwrite)
    requests, dataset = _with_data([request], files=trials, test=test, pool=pool, unlabelled=unlabelled)
    experiment = resolve("train", as_the_run_began(requests, folder), dataset)
    return _with_decoder(execute(experiment, folder))


@naming_shortages()
@in_float32()
def evaluate(
    trials: Any,
    decoder: Any = "default",
    *,
    protocol: str | None = None,
    folds: int | None = None,
    repeats: int | None = None,
    test_sessions: Sequence[str | int] | None = None,
    shots: Sequence[int] | None = None,
    test: Any = None,
    seeds: int | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    pool: Any = None,
    unlabelled: Any = None,
    jobs: int = 1,
    cluster: str | None = None,
    keep_models: bool = False,
    out: PathName | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Evaluation:
    """Cross-validate a model, or compare several on the same splits, as `eegdl evaluate` does.

    Parameters
    ----------
    trials : Trials, mne.Epochs, path or list of paths
        Labelled trials, or the files, folders or globs that hold them.
    decoder : Decoder, anything that it takes as `model`, or a list or dict of those
        A dict's keys name the models.
    protocol : {"kfold", "runs", "sessions", "subjects", "calibration"}, optional
        What is held out; by default `"kfold"`, which is stratified within each subject.
    folds : int, optional
        By default 5, or one for each run, session or subject.
    repeats : int, optional
        How often the k folds are shuffled anew.
    test_sessions : list of str or int, optional
        Test these sessions of each subject, and train on their others.
    shots : list of int, optional
        The points of a calibration curve, in training trials of each class.
    test : Trials, mne.Epochs, path or list of paths, optional
        Another data set to test on, in place of a protocol. Only the channels and classes that both have are used.
    seeds : int, optional
        How often it is all repeated, each time with the next seed. The scores are means over those.
    vary : dict, optional
        For each dotted key, the values to compare. Each model takes each combination of them.
    pool : Trials, mne.Epochs, path or list of paths, optional
        Other people's trials, to learn from as well. Those of a tested person are left out.
    unlabelled : Trials, mne.Epochs, path, list of paths or "test", optional
        For `batch.unlabelled` in your network's `training_step`. With "test", the score is transductive.
    jobs : int
        Folds to run at once, with one core each.
    cluster : str, optional
        The address of a Dask scheduler to run the folds on.
    keep_models : bool
        Save each fold's model in `out`, as `models/NAME/fold-1.eegdl` and so on.
    out : str or path, optional
        The run folder. Without it, nothing is written.
    resume : bool
        Go on with the interrupted run in `out`.
    overwrite : bool
        Replace the run in `out`.

    Returns
    -------
    Evaluation
        Of the first model. With several, `models` has each one's, and `comparisons` the paired tests.

    Raises
    ------
    EegdlError
        If the data or settings cannot be used, the data allow no such split, or `out` is taken.

    Examples
    --------
    >>> import eegdl
    >>> result = eegdl.evaluate(eegdl.simulate(40, depth=0.8), ["tangent-space", "csp-lda"], protocol="runs")
    >>> list(result.models), len(result.folds)
    (['tangent-space', 'csp-lda'], 8)
    """
    if keep_models and out is None:
        raise EegdlError("keep_models=True saves the models in the run folder. Give that as `out`.")
    requests = _requests_to_compare(decoder)
    plan: dict[str, Any] = {"protocol": protocol, "folds": folds, "repeats": repeats}
    plan |= {"test_sessions": test_sessions, "shots": shots, "seeds": seeds}
    settings = {f"evaluation.{key}": value for key, value in without_numpy(plan).items() if value is not None}
    requests = [request.with_settings(settings) for request in requests]
    folder = _run_folder(out, "evaluate", requests[0], resume, overwrite)
    requests, dataset = _with_data(requests, files=trials, test=test, pool=pool, unlabelled=unlabelled)
    if vary:
        requests = with_variants(requests, as_setting(without_numpy(vary)))
    experiment = resolve("evaluate", as_the_run_began(requests, folder), dataset)
    return execute(experiment, folder, Workers(jobs, cluster), keep_models=keep_models)


def _space_entries(space: Mapping[str, Any] | PathName) -> Any:
    """Return a search space from its file, or from a dict, with NumPy's numbers and arrays turned into Python's."""
    if not isinstance(space, Mapping):
        return read_yaml(Path(space))
    try:
        return json.loads(json.dumps(dict(space), default=lambda value: value.tolist()))
    except (AttributeError, TypeError) as error:
        raise EegdlError(
            f"A search space holds numbers, text, lists and dicts; name code as FILE.py:NAME. ({error})"
        ) from error


def _tuning_settings(
    trials: int | None, space: Mapping[str, Any] | PathName | None, plan: dict[str, Any]
) -> dict[str, Any]:
    """Return the arguments of `tune` that were given, under their dotted keys. Optuna's `n_trials` means `trials`."""
    values = dict(without_numpy(plan))
    values["trials"] = values.pop("n_trials", trials)
    unknown = set(values) - set(Tuning.model_fields)
    if unknown:
        raise TypeError(f"tune() got an unexpected keyword argument '{min(unknown)}'")
    if space is not None:
        values["space"] = _space_entries(space)
    if values.get("storage"):
        values["storage"] = os.fspath(values["storage"])
    return {f"tuning.{key}": value for key, value in values.items() if value is not None}


@naming_shortages()
@in_float32()
def tune(
    data: Any,
    decoder: Any = "default",
    *,
    trials: int | None = None,
    space: Mapping[str, Sequence[Any] | Mapping[str, Any]] | PathName | None = None,
    test: Any = None,
    pool: Any = None,
    unlabelled: Any = None,
    out: PathName | None = None,
    overwrite: bool = False,
    **plan: Any,
) -> Evaluation:
    """Search for better settings with Optuna, and score them on unseen trials, as `eegdl tune` does.

    Parameters
    ----------
    data : Trials, mne.Epochs, path or list of paths
        Labelled trials, or the files, folders or globs that hold them.
    decoder : Decoder, or anything that it takes as `model`
        The model, and the settings that the search starts from.
    trials : int, optional
        The number of Optuna trials, which are tries of settings; by default 50.
    space : dict or path, optional
        For each dotted key, a list of choices or a range such as `{"low": 1e-4, "high": 1e-2, "log": True}`. By
        default, the model's own space.
    test : Trials, mne.Epochs, path or list of paths, optional
        What to score on. Without it, the last quarter of the subjects, sessions, runs or trials is held out.
    pool : Trials, mne.Epochs, path or list of paths, optional
        Other people's trials, to learn from as well. Those of a tested person are left out.
    unlabelled : Trials, mne.Epochs, path, list of paths or "test", optional
        For `batch.unlabelled` in your network's `training_step`. With "test", the score is transductive.
    out : str or path, optional
        The run folder. A study that is there goes on. Without it, nothing is written.
    overwrite : bool
        Replace the run in `out`.
    **plan
        `sampler`, `folds`, `timeout` in seconds, `storage`, `study` and `single`, as the command's flags.

    Returns
    -------
    Evaluation
        Its `decoder` is the tuned model, and `untuned` the score of the first settings on the same trials.

    Raises
    ------
    EegdlError
        If the data, settings or space cannot be used, or the study in `out` began with others.

    Examples
    --------
    >>> import eegdl
    >>> result = eegdl.tune(eegdl.simulate(40, depth=0.8), "csp-lda", trials=2, space={"csp.filters": [2, 4]})
    >>> result.accuracy >= result.untuned["accuracy"]
    True
    """
    from eegdl.tuning.study import run_study

    tuning_settings = _tuning_settings(trials, space, plan)
    request = _request_for(decoder).with_settings(tuning_settings)
    folder = _run_folder(out, "tune", request, resume=False, overwrite=overwrite)
    (request,), dataset = _with_data([request], files=data, test=test, pool=pool, unlabelled=unlabelled)
    return _with_decoder(run_study(request, dataset, folder))
