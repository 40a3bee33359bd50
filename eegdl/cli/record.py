"""`eegdl record`: cue, record and give feedback."""

import contextlib
import secrets
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from eegdl.cli import options as o
from eegdl.cli.printing import aside, command, ending, meanwhile, say
from eegdl.errors import EegdlError, listing, suggestion, warn

if TYPE_CHECKING:
    from eegdl.live.displays.base import Display
    from eegdl.live.plan import ModelPlan
    from eegdl.live.session import Recorded
    from eegdl.online.info import ModelInfo

_DISPLAYS = ("browser", "terminal")
_FEEDBACK_DELAY = 1.25
_TRIALS_FOR_COMMANDS = 30


def _seconds(text: str) -> Any:
    return Option(metavar="SECONDS", help=text)


def _model_plan(flags: dict[str, Any]) -> "ModelPlan":
    from eegdl.cli.requests import parse_settings
    from eegdl.config.request import is_under, load_request
    from eegdl.live.plan import ModelPlan

    settings = parse_settings(flags["settings"])
    if refused := [key for key in settings if is_under(key, "data")]:
        raise EegdlError(f"record makes its own data, so {listing(refused)} cannot be set. See --classes and --window.")
    if flags["seed"] is not None:
        settings["seed"] = flags["seed"]
    if load_request(flags["model"], settings=settings).config.commands:
        raise EegdlError("Feedback needs a model of cued trials. Afterwards, run train --self-paced on the recordings.")
    if not flags["init"]:
        o.warn_of_unused({"trust": flags["trust"], "fill-missing": flags["fill_missing"]}, "there is no --init model")
    return ModelPlan(flags["model"] or "default", settings, flags["init"], flags["trust"], flags["fill_missing"])


def _classes_of_the_start(start: "ModelInfo", asked: list[str] | None) -> list[str]:
    known = start.signal.classes
    if start.commands:
        raise EegdlError("The --init model is self-paced, and feedback needs a model of cued trials.")
    if asked and {name.casefold() for name in asked} != {name.casefold() for name in known}:
        raise EegdlError(f"The --init model knows {listing(known)}, and not {listing(asked)}. Leave out --classes.")
    return list(known)


def _say_if_heard(text: str) -> None:
    """A log that is closed or full must not end the recording."""
    with contextlib.suppress(OSError):
        say(text)


def _open_display(name: str) -> "Display":
    if name == "terminal":
        from eegdl.live.displays.terminal import TerminalDisplay

        return TerminalDisplay(_say_if_heard)
    from eegdl.live.displays.browser import BrowserDisplay

    return BrowserDisplay(_say_if_heard)


def _finish(recorded: "Recorded", plan: "ModelPlan | None", out: Path) -> None:
    for file in recorded.files:
        say(f"Recorded  {file}")
    if plan and recorded.trials:
        say(f"Feedback  {out / 'feedback.csv'}")
    if plan is None or recorded.was_interrupted or not recorded.with_trials:
        say(f"Next      {command('train', out)}" if recorded.with_trials else "No trial was recorded.")
        return
    say("Training the final model.")
    with meanwhile("Loading PyTorch..."):
        from eegdl.live.final_model import train_final_model

    score = recorded.score
    notes = [f"With live feedback: {score.describe()}. {score.describe_chance()}"] if len(score.hits) else []
    try:
        result = train_final_model(plan, recorded.with_trials, out, notes, say)
    except EegdlError as error:
        warn(f"The recording is saved, but no model could be trained on it. {error}")
    else:
        is_enough = sum(not trial.spoilt_by for trial in recorded.trials) >= _TRIALS_FOR_COMMANDS
        ending(result, out, command("train", out, "--self-paced") if is_enough else "record more trials")


@o.taking(o.LIVE_SOURCE | {"window": o.READING["window"]})
def record(
    source: o.Source = None,
    classes: Annotated[str | None, Option(metavar="left,right", help="What is cued (left,right).")] = None,
    trials: Annotated[int, Option(metavar="N", min=1, max=10_000, help="Trials of each class.")] = 40,
    out: Annotated[Path, Option(metavar="DIR", help="Receives the recordings; none is overwritten.")] = Path("data"),
    subject: Annotated[str | None, Option(metavar="NAME", help="For the files' names (01).")] = None,
    session: Annotated[str | None, Option(metavar="NAME", help="By default, the subject's next number.")] = None,
    display: Annotated[str, Option(metavar="browser|terminal", help="Where the cues are shown.")] = "browser",
    no_feedback: Annotated[bool, Option("--no-feedback", help="Only record.")] = False,
    init: Annotated[str | None, Option(metavar="MODEL", help="A saved model to give feedback from the start.")] = None,
    model: o.Model = None,
    settings: o.Settings = None,
    seed: Annotated[int | None, Option(metavar="N", min=0, help="The same seed gives the same cues.")] = None,
    run_trials: Annotated[int, Option(metavar="N", min=1, help="The most trials of each class in a run.")] = 20,
    rest: Annotated[float, _seconds("At the start of each run.")] = 20.0,
    cross: Annotated[float, _seconds("Before each cue.")] = 3.0,
    imagery: Annotated[float, _seconds("For how long a cue stays.")] = 5.0,
    feedback_delay: Annotated[float, _seconds("From the cue to the bar.")] = _FEEDBACK_DELAY,
    pause: Annotated[tuple[float, float], Option(metavar="MIN MAX", help="Seconds after each trial.")] = (1.5, 3.5),
    between_runs: Annotated[float, Option("--break", metavar="SECONDS", help="Between runs.")] = 60.0,
    no_beep: Annotated[bool, Option("--no-beep", help="Leave out the tone 1 s before each cue.")] = False,
    fill_missing: o.FillMissing = False,
    trust: o.Trust = False,
    **shared: Any,
) -> None:
    """Show cues, record, give feedback, and train a model.

    Without --source, list the streams that are there.
    """
    import numpy as np

    from eegdl.live import session as sessions
    from eegdl.live.feedback import Feedback
    from eegdl.live.plan import TrialForm
    from eegdl.live.protocol import Protocol, Timing, balanced_runs, checked_classes
    from eegdl.live.recorder import SameElectrodes
    from eegdl.live.run_files import SIMULATED_SUBJECT, RunNames, eeg_rows
    from eegdl.live.sources.opening import describe_sources
    from eegdl.live.workers import ProcessWorker

    if source is None:
        say(describe_sources())
        return
    if display not in _DISPLAYS:
        raise EegdlError(f"Unknown --display '{display}'. {suggestion(display, _DISPLAYS)}")
    timing = Timing(rest, cross, imagery, feedback_delay, pause, between_runs, beeps=not no_beep)
    of_the_model = {"init": init, "model": model, "trust": trust}
    plan = None
    if no_feedback:
        unused = {"set": settings, "fill-missing": fill_missing, "feedback-delay": feedback_delay != _FEEDBACK_DELAY}
        o.warn_of_unused(of_the_model | unused, "--no-feedback only records")
    else:
        plan = _model_plan(of_the_model | {"settings": settings, "seed": seed, "fill_missing": fill_missing})

    with contextlib.ExitStack() as stack:
        feedback = start = None
        names = o.names(classes)
        if plan:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
            feedback = stack.enter_context(contextlib.closing(Feedback(plan, ProcessWorker, scratch)))
        if feedback and init:
            with meanwhile("Loading the model..."):
                start = feedback.start_model().info
            names = _classes_of_the_start(start, names)
            o.warn_of_unused({"window": shared["window"] not in (None, start.signal.window)}, "--init has its own")
            window = timing.window(start.signal.window, "The window of the --init model")
        else:
            window = timing.window(shared["window"])
        cued = checked_classes(["left", "right"] if names is None else names, fewest=2 if plan else 1)
        seed = secrets.randbits(64) if seed is None else seed
        protocol = Protocol(
            cued, balanced_runs(cued, trials, run_trials, np.random.default_rng(seed)), timing, window, seed
        )

        outlet = sessions.cue_outlet()
        check = SameElectrodes(start, fill_missing)
        request = o.source_request(source, shared)
        headset = stack.enter_context(contextlib.closing(request.open(check, cued, has_cues=True)))
        run_names = RunNames(out, subject or (SIMULATED_SUBJECT if headset.is_simulated else "01"), session)
        if feedback and (init or model or settings):
            layout = headset.layout
            channels = [layout.channels[row] for row in eeg_rows(layout)]
            with meanwhile("Checking the model..."):
                feedback.try_plan(TrialForm(cued, channels, layout.sfreq, window))
        sessions.prepare_folder(out, headset.is_simulated)
        aside(f"Recording {headset.describe()}")
        recorded = sessions.record(protocol, headset, run_names, lambda: _open_display(display), feedback, outlet)
    _finish(recorded, feedback.plan if feedback else None, out)
    if recorded.was_interrupted:
        raise Exit(130)
