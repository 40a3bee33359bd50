"""Carries out `eegdl record` up to its last run, in the order of this file. Only that command imports it."""

import contextlib
import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from eegdl.cli import options
from eegdl.cli.printing import status_line, to_stderr, to_stdout
from eegdl.config.request import is_under, load_request
from eegdl.data.electrodes.anatomy import meaning
from eegdl.errors import EegdlError, listing, warn
from eegdl.live import workers
from eegdl.live.displays.base import Display
from eegdl.live.feedback import Feedback
from eegdl.live.history import earlier_files
from eegdl.live.plan import ModelPlan, StartModel, TrialForm
from eegdl.live.protocol import Protocol, Timing, balanced_runs, checked_classes
from eegdl.live.recorder import SameElectrodes
from eegdl.live.run_files import SIMULATED_SUBJECT, RunNames, eeg_rows
from eegdl.live.session import Recorded, cue_outlet, prepare_folder, record
from eegdl.locks import scratch_folder
from eegdl.online.info import ModelInfo
from eegdl.tasks.self_paced.stretches import WINDOW_STEP

_DEFAULT_CLASSES = ("left", "right")
_DEFAULT_SUBJECT = "01"
_PRACTICE_PAUSE = (6.0, 16.0)  # seconds
_FEWEST_EARLIER_TRIALS = 10  # of each class; fewer are taken for a false start
_LEAST_IDLE = 2.0  # seconds that a pause in practice needs beyond the model's window

# Of each class: in all, and in a run.
_CUED_TRIALS = (40, 20)
_PRACTICE_TRIALS = (20, 10)


@dataclass(frozen=True)
class ModelFlags:
    """The flags that choose the model for feedback. `settings` are the values of `--set`."""

    init: str | None
    model: str | None
    settings: list[str] | None
    trust: bool
    fill_missing: bool
    today_only: bool
    false_per_minute: float | None


@dataclass(frozen=True)
class CueFlags:
    """The flags that decide the cues. `trials` and `run_trials` count those of each class.

    given_times: the fields of `Timing` that the user has set.
    """

    classes: list[str] | None
    window: tuple[float, float] | None
    trials: int | None
    run_trials: int | None
    seed: int | None
    given_times: set[str]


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
        "today-only": flags.today_only,
        "false-per-minute": flags.false_per_minute,
        "feedback-delay": has_feedback_delay,
    }
    options.warn_of_unused(unused, "--no-feedback only records")


def model_plan(flags: ModelFlags, seed: int | None) -> ModelPlan:
    """Return what is to be learnt during the recording. Refuse a model or a setting that cannot give feedback."""
    from eegdl.cli.requests import parse_settings

    settings = parse_settings(flags.settings)
    data_keys = [key for key in settings if is_under(key, "data")]
    if data_keys:
        raise EegdlError(
            f"record makes its own data, so {listing(data_keys)} cannot be set. See --classes and --window."
        )
    if seed is not None:
        settings["seed"] = seed
    load_request(flags.model, settings=settings)  # only for its errors
    plan = ModelPlan(flags.model or "default", settings, flags.init, flags.trust, flags.fill_missing)
    if not flags.init:
        _check_cued(plan, flags)
        options.warn_of_unused({"trust": flags.trust, "fill-missing": flags.fill_missing}, "there is no --init model")
    return plan


def _check_cued(plan: ModelPlan, flags: ModelFlags) -> None:
    if load_request(flags.model, settings=plan.settings).config.commands or flags.false_per_minute is not None:
        raise EegdlError(
            "Without a self-paced --init model, feedback needs a model of cued trials, which has no commands. "
            "Afterwards, run train --self-paced on the recordings, and practise with that as --init."
        )


def _practice_plan(plan: ModelPlan, flags: ModelFlags, start: StartModel) -> ModelPlan:
    """Return the plan that fits a self-paced model again, with its own settings unless `--model` names another."""
    calibration = start.info.commands
    assert calibration is not None
    budget = flags.false_per_minute
    if budget is None:
        budget = plan.settings.get("commands.false_per_minute", calibration.false_per_minute)
    calibration.threshold(budget)  # only for its errors
    if flags.model:
        plan = replace(plan, settings={"commands": {}, **plan.settings})
    else:
        own_settings = {**start.settings, "commands.cue_seconds": None}  # each target states its own length
        plan = replace(plan, model=start.model, settings={**own_settings, **plan.settings})
    events = {command: command for command in start.info.signal.classes[1:]}  # in place of the model's own markers
    return replace(plan, settings={**plan.settings, "data.events": events}, false_per_minute=budget)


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
        start = feedback.start_model()
    info = start.info
    if info.commands:
        feedback.plan = _practice_plan(feedback.plan, flags, start)
    else:
        _check_cued(feedback.plan, flags)
    if not feedback.plan.fine_tunes:
        warn(
            f"A '{info.model}' model cannot be fine-tuned. It gives the first run's feedback, and then "
            f"{feedback.plan.model} is trained from the start."
        )
    return info


def _classes_of_init_model(known: Sequence[str], asked: list[str] | None) -> list[str]:
    if asked and {name.casefold() for name in asked} != {name.casefold() for name in known}:
        raise EegdlError(f"The --init model knows {listing(known)}, and not {listing(asked)}. Leave out --classes.")
    return list(known)


def _draw_runs(flags: CueFlags, classes: Sequence[str], usual_trials: tuple[int, int]) -> tuple[list[list[str]], int]:
    """Return each run's cues in a random order, and the seed that drew them."""
    seed = secrets.randbits(64) if flags.seed is None else flags.seed
    n_trials, n_in_run = flags.trials or usual_trials[0], flags.run_trials or usual_trials[1]
    return balanced_runs(classes, n_trials, n_in_run, np.random.default_rng(seed)), seed


def draw_practice(flags: CueFlags, timing: Timing, init_model: ModelInfo) -> Protocol:
    """Return runs whose targets are a self-paced model's commands, with idle time between them."""
    unused = {name.replace("_", "-"): name in flags.given_times for name in ("cross", "feedback_delay")}
    unused |= {"no-beep": not timing.beeps, "window": flags.window is not None}
    options.warn_of_unused(unused, "in practice, targets come without warning, and the model decodes all the time")
    if "pause" not in flags.given_times:
        timing = replace(timing, pause=_PRACTICE_PAUSE)
    start, stop = init_model.signal.window
    if timing.pause[1] < stop - start + _LEAST_IDLE:
        warn(f"A --pause under {stop - start + _LEAST_IDLE:g} s leaves no idle time to score, or to learn from.")
    asked = [name for name in flags.classes or [] if meaning(name) != "rest"]
    classes = checked_classes(_classes_of_init_model(init_model.signal.classes[1:], asked), fewest=1)
    runs, seed = _draw_runs(flags, classes, _PRACTICE_TRIALS)
    return Protocol(classes, runs, timing, timing.window(None), seed, is_practice=True)


def draw_protocol(flags: CueFlags, timing: Timing, init_model: ModelInfo | None, has_feedback: bool) -> Protocol:
    """Return the runs, with their cues in a random order. An `--init` model brings its own classes and window."""
    if init_model:
        class_names = _classes_of_init_model(init_model.signal.classes, flags.classes)
        model_window = init_model.signal.window
        options.warn_of_unused({"window": flags.window not in (None, model_window)}, "--init has its own")
        window = timing.window(model_window, "The window of the --init model")
    else:
        class_names = list(_DEFAULT_CLASSES) if flags.classes is None else flags.classes
        window = timing.window(flags.window)
    classes = checked_classes(class_names, fewest=2 if has_feedback else 1)
    runs, seed = _draw_runs(flags, classes, _CUED_TRIALS)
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


def _take_earlier_sessions(
    feedback: Feedback, names: RunNames, form: TrialForm, flags: ModelFlags, init_model: ModelInfo | None
) -> None:
    """Let the full model learn from all the subject's days together, which serves best (see docs/calibration.md).

    A cued `--init` model is fine-tuned instead, and so is a self-paced one that has learnt from more than is there.
    """
    is_practice = init_model is not None and init_model.commands is not None
    tuned_model = init_model if feedback.plan.fine_tunes else None
    if tuned_model and not is_practice:
        options.warn_of_unused({"today-only": flags.today_only}, "a cued --init model learns from today alone")
        return
    if flags.today_only:
        return
    earlier = earlier_files(names, form, is_practice)
    for reason in dict.fromkeys(earlier.unfit.values()):
        files = [path.name for path, own in earlier.unfit.items() if own == reason]
        warn(f"{listing(files, 2)}: {reason}, so today's model does not learn from it.")
    if not earlier.fit or (tuned_model and tuned_model.n_trials * WINDOW_STEP > earlier.seconds):
        return
    if not is_practice and earlier.n_trials < _FEWEST_EARLIER_TRIALS * len(form.classes):
        to_stderr(f"The earlier runs have only {earlier.n_trials} trial(s), so today's model leaves them out.")
        return
    to_stderr(f"The model learns from {len(earlier.fit)} earlier run(s) too. --today-only leaves them out.")
    feedback.plan = replace(
        feedback.plan, earlier_files=earlier.fit, n_earlier_trials=earlier.n_trials, fine_tunes=False
    )
    if init_model is None:
        feedback.train([], last_run=0)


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
        layout = source.layout
        channels = [layout.channels[row] for row in eeg_rows(layout)]
        form = TrialForm(protocol.classes, channels, layout.sfreq, protocol.window)
        if feedback and is_model_chosen and not protocol.is_practice:
            with status_line("Checking the model..."):
                feedback.try_plan(form)
        if feedback:
            _take_earlier_sessions(feedback, run_names, form, model_flags, init_model)
        if feedback and protocol.is_practice and (model_flags.model or model_flags.settings):
            with status_line("Checking the model..."):
                feedback.try_practice_plan(form)
        prepare_folder(flags.out, source.is_simulated)
        to_stderr(f"Recording {source.describe()}")
        return record(protocol, source, run_names, lambda: _open_display(flags.display), feedback, outlet)
