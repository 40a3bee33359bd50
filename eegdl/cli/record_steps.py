"""Carries out the steps of `eegdl record`, in the order of this file. It is imported only when that command runs."""

import contextlib
import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eegdl.cli import options
from eegdl.cli.printing import command_line, status_line, to_stderr, to_stdout
from eegdl.cli.results import show_result
from eegdl.errors import EegdlError, listing, warn
from eegdl.live import workers
from eegdl.live.displays.base import Display
from eegdl.live.feedback import Feedback
from eegdl.live.plan import ModelPlan, TrialForm
from eegdl.live.protocol import Protocol, Timing, balanced_runs, checked_classes
from eegdl.live.recorder import SameElectrodes
from eegdl.live.run_files import SIMULATED_SUBJECT, RunNames, eeg_rows
from eegdl.live.session import Recorded, cue_outlet, prepare_folder, record
from eegdl.locks import scratch_folder
from eegdl.online.info import ModelInfo

_DEFAULT_CLASSES = ("left", "right")
_DEFAULT_SUBJECT = "01"
_TRIALS_FOR_COMMANDS = 30  # unspoilt ones, from which training a self-paced model is suggested


@dataclass(frozen=True)
class ModelFlags:
    """The flags that choose the model for feedback. `settings` are the values of `--set`."""

    init: str | None
    model: str | None
    settings: list[str] | None
    trust: bool
    fill_missing: bool


@dataclass(frozen=True)
class CueFlags:
    """The flags that decide the cues. `trials` and `run_trials` count those of each class."""

    classes: list[str] | None
    window: tuple[float, float] | None
    trials: int
    run_trials: int
    seed: int | None


@dataclass(frozen=True)
class SessionFlags:
    """The flags that say where the signal comes from, and where the cues and the files go.

    source_options: the values of `options.LIVE_SOURCE`, by name.
    """

    source: str
    source_options: Mapping[str, Any]
    display: str
    out: Path
    subject: str | None
    session: str | None


def warn_of_feedback_flags(flags: ModelFlags, has_feedback_delay: bool) -> None:
    """Warn of the flags that `--no-feedback` leaves without effect."""
    unused = {
        "init": flags.init,
        "model": flags.model,
        "trust": flags.trust,
        "set": flags.settings,
        "fill-missing": flags.fill_missing,
        "feedback-delay": has_feedback_delay,
    }
    options.warn_of_unused(unused, "--no-feedback only records")


def model_plan(flags: ModelFlags, seed: int | None) -> ModelPlan:
    """Return what is to be learnt during the recording. Refuse a model or a setting that cannot give feedback."""
    from eegdl.cli.requests import parse_settings
    from eegdl.config.request import is_under, load_request

    settings = parse_settings(flags.settings)
    data_keys = [key for key in settings if is_under(key, "data")]
    if data_keys:
        raise EegdlError(
            f"record makes its own data, so {listing(data_keys)} cannot be set. See --classes and --window."
        )
    if seed is not None:
        settings["seed"] = seed
    if load_request(flags.model, settings=settings).config.commands:
        raise EegdlError("Feedback needs a model of cued trials. Afterwards, run train --self-paced on the recordings.")
    if not flags.init:
        options.warn_of_unused({"trust": flags.trust, "fill-missing": flags.fill_missing}, "there is no --init model")
    return ModelPlan(flags.model or "default", settings, flags.init, flags.trust, flags.fill_missing)


@contextlib.contextmanager
def running_feedback(plan: ModelPlan | None) -> Iterator[Feedback | None]:
    """Start the learner with a temporary folder, and end both afterwards. Without a plan, yield None."""
    if plan is None:
        yield None
        return
    with (
        scratch_folder() as scratch,
        contextlib.closing(Feedback(plan, workers.ProcessWorker, scratch)) as feedback,
    ):
        yield feedback


def load_init_model(feedback: Feedback | None, flags: ModelFlags) -> ModelInfo | None:
    """Wait for the learner to load the `--init` model, and return its description; None if there is none."""
    if feedback is None or not flags.init:
        return None
    with status_line("Loading the model..."):
        info = feedback.start_model().info
    if info.commands:
        raise EegdlError("The --init model is self-paced, and feedback needs a model of cued trials.")
    return info


def _classes_of_init_model(init_model: ModelInfo, asked: list[str] | None) -> list[str]:
    known = init_model.signal.classes
    if asked and {name.casefold() for name in asked} != {name.casefold() for name in known}:
        raise EegdlError(f"The --init model knows {listing(known)}, and not {listing(asked)}. Leave out --classes.")
    return list(known)


def draw_protocol(flags: CueFlags, timing: Timing, init_model: ModelInfo | None, has_feedback: bool) -> Protocol:
    """Return the runs, with their cues in a random order. An `--init` model brings its own classes and window."""
    if init_model:
        class_names = _classes_of_init_model(init_model, flags.classes)
        model_window = init_model.signal.window
        options.warn_of_unused({"window": flags.window not in (None, model_window)}, "--init has its own")
        window = timing.window(model_window, "The window of the --init model")
    else:
        class_names = list(_DEFAULT_CLASSES) if flags.classes is None else flags.classes
        window = timing.window(flags.window)
    classes = checked_classes(class_names, fewest=2 if has_feedback else 1)

    seed = flags.seed
    if seed is None:
        seed = secrets.randbits(64)
    runs = balanced_runs(classes, flags.trials, flags.run_trials, np.random.default_rng(seed))
    return Protocol(classes, runs, timing, window, seed)


def _print_if_possible(text: str) -> None:
    """Print, unless the log is closed or full, which must not end the recording."""
    with contextlib.suppress(OSError):
        to_stdout(text)


def _open_display(name: str) -> Display:
    if name == "terminal":
        from eegdl.live.displays.terminal import TerminalDisplay

        return TerminalDisplay(_print_if_possible)
    from eegdl.live.displays.browser import BrowserDisplay

    return BrowserDisplay(_print_if_possible)


def _run_names(flags: SessionFlags, is_simulated: bool) -> RunNames:
    default_subject = SIMULATED_SUBJECT if is_simulated else _DEFAULT_SUBJECT
    return RunNames(flags.out, flags.subject or default_subject, flags.session)


def record_session(
    protocol: Protocol,
    flags: SessionFlags,
    model_flags: ModelFlags,
    feedback: Feedback | None,
    init_model: ModelInfo | None,
) -> Recorded:
    """Open the source, refuse whatever would fail later, and run the protocol."""
    outlet = cue_outlet()
    check_layout = SameElectrodes(init_model, model_flags.fill_missing)
    request = options.source_request(flags.source, flags.source_options)
    with contextlib.closing(request.open(check_layout, protocol.classes, has_cues=True)) as source:
        run_names = _run_names(flags, source.is_simulated)
        is_model_chosen = model_flags.init or model_flags.model or model_flags.settings
        if feedback and is_model_chosen:
            layout = source.layout
            channels = [layout.channels[row] for row in eeg_rows(layout)]
            with status_line("Checking the model..."):
                feedback.try_plan(TrialForm(protocol.classes, channels, layout.sfreq, protocol.window))
        prepare_folder(flags.out, source.is_simulated)
        to_stderr(f"Recording {source.describe()}")
        return record(protocol, source, run_names, lambda: _open_display(flags.display), feedback, outlet)


def _train_and_show(recorded: Recorded, plan: ModelPlan, out: Path) -> None:
    to_stdout("Training the final model.")
    with status_line("Loading PyTorch..."):
        from eegdl.live.final_model import train_final_model

    score = recorded.score
    notes = []
    if len(score.hits):
        notes.append(f"With live feedback: {score.describe()}. {score.describe_chance()}")
    try:
        result = train_final_model(plan, recorded.files_with_trials, out, notes, to_stdout)
    except EegdlError as error:
        warn(f"The recording is saved, but no model could be trained on it. {error}")
        return
    n_unspoilt = sum(not trial.spoilt_by for trial in recorded.trials)
    if n_unspoilt >= _TRIALS_FOR_COMMANDS:
        show_result(result, out, command_line("train", out, "--self-paced"))
    else:
        show_result(result, out, "record more trials")


def finish(recorded: Recorded, plan: ModelPlan | None, out: Path) -> None:
    """Name the files. Train the final model if there is a plan, a trial to train on, and no interruption."""
    for file in recorded.files:
        to_stdout(f"Recorded  {file}")
    if plan and recorded.trials:
        to_stdout(f"Feedback  {out / 'feedback.csv'}")
    if not recorded.files_with_trials:
        to_stdout("No trial was recorded.")
    elif plan is None or recorded.was_interrupted:
        to_stdout(f"Next      {command_line('train', out)}")
    else:
        _train_and_show(recorded, plan, out)
