"""Fitting a model: every step that sees training trials, in order."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from eegdl.data.seen import Seen
from eegdl.data.trials import Trials
from eegdl.decoder.alignment import Reference
from eegdl.decoder.config import Config, Data
from eegdl.decoder.lessons import make_lesson, pool_lesson
from eegdl.decoder.model import Model, build_pipeline
from eegdl.decoder.model_file import pack
from eegdl.decoder.pipeline import FrontEnd
from eegdl.decoder.predictor import Card
from eegdl.decoder.selection import check_selection, select
from eegdl.decoder.signal import Signal, require_finite
from eegdl.decoder.voters.base import Lesson
from eegdl.errors import EegdlError, listing, warn
from eegdl.training.devices import resolve_device
from eegdl.training.memory import memory_advice
from eegdl.training.workspace import Workspace

_FRONT = {"reference", "notch", "reject_uv", "focus", "filterbank", "align"}
_KEPT_LESSONS = 3


@dataclass
class StageCache:
    """Keeps the last few aligned lessons of one training set and one pool, for fits that differ only further on."""

    own: dict[str, Any] = field(default_factory=dict)
    pool: dict[str, Any] = field(default_factory=dict)
    seen: dict[str, Any] = field(default_factory=dict)


def _remembered(store: dict[str, Any], key: object, make: Callable[[], Any]) -> Any:
    store[repr(key)] = found = store.pop(repr(key), None) or make()
    for old in list(store)[:-_KEPT_LESSONS]:
        del store[old]
    return found


def view(trials: Trials, config: Config) -> Trials:
    """The window and channels of `trials` that `config` asks for."""
    trials = trials.pick(config.data.channels or trials.channels)
    return trials.crop(*config.data.window) if config.data.window else trials


def _usable(trials: Trials, config: Config) -> Trials:
    """Keep the labelled trials that pass rejection, and check that there is something to learn."""
    keep = trials.targets >= 0
    if not keep.any():
        raise EegdlError("These trials have no labels, and training needs them.")
    try:
        trials = trials[keep].pick(config.needs or trials.channels)
    except EegdlError as error:
        raise EegdlError(
            f"Model '{config.model}' needs {listing(config.needs or [])} (see `needs`). {error} "
            + " ".join(note for note in trials.notes if note.startswith("Left out"))
        ) from error
    require_finite(trials)
    if config.reject_uv:
        from scipy.signal import detrend

        swing = 1e6 * np.array([np.ptp(detrend(trial), axis=-1).max() for trial in trials.data])
        if rejected := int(np.sum(swing > config.reject_uv)):
            message = f"{rejected} of {len(trials)} training trials swing more than reject_uv={config.reject_uv:g}"
            if len(set(trials.labels[swing <= config.reject_uv])) < len(set(trials.labels)):
                raise EegdlError(f"{message}, a whole class among them. The median swing is {np.median(swing):.0f} µV.")
            warn(f"{message}, and are not trained on.")
        trials = trials[swing <= config.reject_uv]
    present = tuple(name for name in trials.classes if name in trials.labels)
    if len(present) < 2:
        raise EegdlError(
            f"Only one class is there to train on: {present[0]}. Add files with another class, or check --events "
            "and --classes."
        )
    return replace(trials, classes=present)


def _unpooled(config: Config) -> Config:
    return config.model_copy(update={"pooled": None})


def check_model(config: Config, trials: Trials) -> None:
    """Raise now whatever would keep `config` from training on trials like these."""
    resolve_device(config.training)
    trials = _usable(trials, config)
    check_selection(config, trials)
    build_pipeline(config if config.data.pool else _unpooled(config), Signal.of(trials))


def _lesson(
    front: FrontEnd, trials: Trials, pool: Trials | None, signal: Signal, config: Config, cache: StageCache
) -> tuple[Lesson, Reference, dict[str, object] | None]:
    """Return the aligned trials with their pool, their reference, and the pool's quality."""
    key, by_session = (config.model_dump(include=_FRONT), trials.channels, trials.window), config.align.mode != "none"
    lesson, reference = _remembered(
        cache.own, key, lambda: make_lesson(front, trials, config.align.shrinkage, by_session)
    )
    if pool is None:
        return replace(lesson, pool=None), reference, None
    lesson.pool, quality = _remembered(
        cache.pool, (key, config.csp.quality), lambda: pool_lesson(front, pool, signal, config)
    )
    return lesson, reference, quality


def _start_from(init: Model, config: Config, trials: Trials) -> tuple[Config, Signal, Trials]:
    """Fine-tuning keeps the saved model's structure, and takes only the way of training from `config`."""
    signal = init.card.signal
    if init.config.classical:
        raise EegdlError(f"A '{init.config.model}' model cannot be fine-tuned: its classifier is fitted in one go.")
    if unknown := set(trials.classes) - set(signal.classes):
        raise EegdlError(f"The model to fine-tune knows {listing(signal.classes)}, but not {listing(sorted(unknown))}.")
    align = init.config.align.model_copy(update={"mode": config.align.mode})
    config = init.config.model_copy(update={"training": config.training, "seed": config.seed, "align": align})
    return config, signal, signal.conform(replace(trials, classes=signal.classes))


def fit_model(
    config: Config,
    trials: Trials,
    *,
    pool: Trials | None = None,
    init: Model | None = None,
    workspace: Workspace | None = None,
    cache: StageCache | None = None,
) -> Model:
    """Fit on `trials`, drawing on other people's `pool`, or starting from the model `init`."""
    resolve_device(config.training)
    events, findings, cache = config.data.events, dict[str, Any](), cache or StageCache()
    trials = _usable(trials, config)
    given = trials  # as they came: digests do not survive resampling
    if init is not None:
        config, signal, trials = _start_from(init, config, trials)
    else:
        config = config if pool is not None and config.training.pretrain_steps else _unpooled(config)
        if config.select.channels or config.select.bands:
            config, trials, findings["selected"] = select(config, trials)
        signal = Signal.of(trials)
    config = config.model_copy(update={"data": Data()})  # a model file names none of the user's files
    pipeline = build_pipeline(config, signal)
    if init is not None:
        pipeline.load_state_dict(copy.deepcopy(init.pipeline.state_dict()))
    with memory_advice(), torch.random.fork_rng(devices=[]):
        lesson, reference, findings["quality"] = _lesson(pipeline.front, trials, pool, signal, config, cache)
        findings["rank"] = _rank(lesson)
        earlier = init.findings.get("n_trials", 0) if init else 0
        findings["n_trials"] = earlier + len(trials) + (len(lesson.pool.x) if lesson.pool else 0)
        pipeline.weigh(findings["n_trials"])
        seen = Seen.of(given, signal.channels) | (init.card.seen if init else Seen())
        if pool is not None:
            seen |= _remembered(cache.seen, (signal.channels, pool.window), lambda: Seen.of(pool, signal.channels))
        card = Card(config.model, signal, reference, config.align.mode, events, seen)
        model = Model(config, card, pipeline, findings)
        workspace = replace(workspace or Workspace(), snapshot=lambda: pack(model))
        for voter in pipeline.members.values():
            findings.update(voter.fit(lesson, workspace, warm=init is not None))
    pipeline.eval()
    return model


def _rank(lesson: Lesson) -> int:
    values = torch.linalg.eigvalsh(lesson.covariances.mean(0)[0].double())
    return int((values > 1e-5 * values[-1]).sum())
