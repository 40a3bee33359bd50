"""The commands as Python functions. Each takes what `Decoder` takes, and writes a run folder only if `out` is given."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from eegdl.api.estimator import Decoder
from eegdl.config.catalog import with_settings
from eegdl.config.schema import Config
from eegdl.data.reading import from_epochs
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError
from eegdl.experiment.data import Given
from eegdl.experiment.evaluate import run_evaluation
from eegdl.experiment.folder import RunFolder
from eegdl.experiment.train import run_training
from eegdl.metrics.results import Evaluation

Place = str | os.PathLike[str]


def _decoder(model: Any) -> Decoder:
    return model if isinstance(model, Decoder) else Decoder(model)


def _inputs(config: Config, **sources: Any) -> tuple[Config, Given]:
    """Names of files go into the config, as they do on the command line."""
    given, named = dict[str, Any](), {}
    for key, source in sources.items():
        if isinstance(source, Trials) or hasattr(source, "event_id"):
            given[key] = source if isinstance(source, Trials) else from_epochs(source)
        elif source is not None:
            paths = [source] if isinstance(source, str | os.PathLike) else source
            if not all(isinstance(path, str | os.PathLike) for path in paths):
                raise EegdlError("Give Trials, MNE Epochs or the names of files. Trials.from_array wraps an array.")
            named[f"data.{key}"] = [os.fspath(path) for path in paths]
    return with_settings(config, named), Given(**given)


@contextmanager
def _folder(out: Place | None, command: str, config: Config, resume: bool, overwrite: bool) -> Iterator[RunFolder]:
    if out is None:
        with tempfile.TemporaryDirectory() as scratch:
            yield RunFolder(Path(scratch), command, kept=False)
        return
    folder = RunFolder.choose(Path(out), command, resume, overwrite)
    folder.check(config)
    yield folder


def train(
    trials: Any,
    decoder: Any = "default",
    *,
    test: Any = None,
    pool: Any = None,
    out: Place | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Evaluation:
    """Score on `test`, or on a held-out part. The result's `decoder` is the final model."""
    config, given = _inputs(_decoder(decoder).config(), files=trials, test=test, pool=pool)
    with _folder(out, "train", config, resume, overwrite) as folder:
        return run_training(config, folder, given=given)


def evaluate(
    trials: Any,
    decoder: Any = "default",
    *,
    protocol: str | None = None,
    folds: int | None = None,
    repeats: int | None = None,
    pool: Any = None,
    jobs: int = 1,
    cluster: str | None = None,
    out: Place | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Evaluation:
    """Cross-validate a decoder, or compare several on the same splits: a list, or a dict that names them."""
    several = isinstance(decoder, Mapping | list | tuple)
    named = (
        decoder.items()
        if isinstance(decoder, Mapping)
        else [(None, own) for own in (decoder if several else [decoder])]
    )
    first, *rivals = [_decoder(own).config().model_copy(update={"model": name} if name else {}) for name, own in named]
    chosen = {
        "protocol": protocol,
        "folds": folds,
        "repeats": repeats,
        "rivals": [r.model_dump(mode="json") for r in rivals],
    }
    first = with_settings(first, {f"evaluation.{key}": value for key, value in chosen.items() if value})
    config, given = _inputs(first, files=trials, pool=pool)
    with _folder(out, "evaluate", config, resume, overwrite) as folder:
        return run_evaluation(config, folder, given=given, jobs=jobs, cluster=cluster)


def tune(
    data: Any,
    decoder: Any = "default",
    *,
    trials: int = 50,
    space: Mapping[str, Sequence[Any] | Mapping[str, Any]] | Place | None = None,
    test: Any = None,
    pool: Any = None,
    out: Place | None = None,
    overwrite: bool = False,
    **plan: Any,
) -> Evaluation:
    """Search with so many `trials`, and score on unseen ones. The result's `decoder` is the tuned model.

    plan: `sampler`, `folds`, `timeout`, `storage`, `study` and `single`, as the command's flags.
    """
    from eegdl.tuning.study import Plan, run_tuning

    config, given = _inputs(_decoder(decoder).config(), files=data, test=test, pool=pool)
    entries = space if space is None or isinstance(space, Mapping) else Path(space)
    with _folder(out, "tune", config, False, overwrite) as folder:
        return run_tuning(config, Plan(plan.pop("n_trials", trials), space=entries, **plan), folder, given=given)
