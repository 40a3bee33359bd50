"""`eegdl record`: cue, record and give feedback."""

from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from eegdl.cli import options
from eegdl.cli.exit_codes import EXIT_INTERRUPTED
from eegdl.cli.printing import to_stdout
from eegdl.errors import EegdlError, suggestion

_DISPLAYS = ("browser", "terminal")
_FEEDBACK_DELAY = 1.25


def _seconds_option(text: str) -> Any:
    return Option(metavar="SECONDS", help=text)


@options.with_shared(options.LIVE_SOURCE | {"window": options.READING["window"]})
def record(
    source: options.Source = None,
    classes: Annotated[str | None, Option(metavar="left,right", help="What is cued (left,right).")] = None,
    trials: Annotated[int, Option(metavar="N", min=1, max=10_000, help="Trials of each class.")] = 40,
    out: Annotated[Path, Option(metavar="DIR", help="Receives the recordings; none is overwritten.")] = Path("data"),
    subject: Annotated[str | None, Option(metavar="NAME", help="For the files' names (01).")] = None,
    session: Annotated[str | None, Option(metavar="NAME", help="By default, the subject's next number.")] = None,
    display: Annotated[str, Option(metavar="browser|terminal", help="Where the cues are shown.")] = "browser",
    no_feedback: Annotated[bool, Option("--no-feedback", help="Only record.")] = False,
    init: Annotated[str | None, Option(metavar="MODEL", help="A saved model to give feedback from the start.")] = None,
    model: options.Model = None,
    settings: options.Settings = None,
    seed: Annotated[int | None, Option(metavar="N", min=0, help="The same seed gives the same cues.")] = None,
    run_trials: Annotated[int, Option(metavar="N", min=1, help="The most trials of each class in a run.")] = 20,
    rest: Annotated[float, _seconds_option("At the start of each run.")] = 20.0,
    cross: Annotated[float, _seconds_option("Before each cue.")] = 3.0,
    imagery: Annotated[float, _seconds_option("For how long a cue stays.")] = 5.0,
    feedback_delay: Annotated[float, _seconds_option("From the cue to the bar.")] = _FEEDBACK_DELAY,
    pause: Annotated[tuple[float, float], Option(metavar="MIN MAX", help="Seconds after each trial.")] = (1.5, 3.5),
    between_runs: Annotated[float, Option("--break", metavar="SECONDS", help="Between runs.")] = 60.0,
    no_beep: Annotated[bool, Option("--no-beep", help="Leave out the tone 1 s before each cue.")] = False,
    fill_missing: options.FillMissing = False,
    trust: options.Trust = False,
    **shared: Any,
) -> None:
    """Show cues, record, give feedback, and train a model.

    Without --source, list the streams that are there.
    """
    from eegdl.cli import record_steps as steps
    from eegdl.live.protocol import Timing
    from eegdl.live.sources.opening import describe_sources

    if source is None:
        to_stdout(describe_sources())
        return
    if display not in _DISPLAYS:
        raise EegdlError(f"Unknown --display '{display}'. {suggestion(display, _DISPLAYS)}")
    timing = Timing(rest, cross, imagery, feedback_delay, pause, between_runs, beeps=not no_beep)
    model_flags = steps.ModelFlags(init, model, settings, trust, fill_missing)
    cue_flags = steps.CueFlags(options.split_names(classes), shared["window"], trials, run_trials, seed)
    session_flags = steps.SessionFlags(source, shared, display, out, subject, session)

    if no_feedback:
        steps.warn_of_feedback_flags(model_flags, has_feedback_delay=feedback_delay != _FEEDBACK_DELAY)
        plan = None
    else:
        plan = steps.model_plan(model_flags, seed)

    with steps.running_feedback(plan) as feedback:
        init_model = steps.load_init_model(feedback, model_flags)
        protocol = steps.draw_protocol(cue_flags, timing, init_model, has_feedback=feedback is not None)
        recorded = steps.record_session(protocol, session_flags, model_flags, feedback, init_model)
    if feedback:
        plan = feedback.plan  # it has changed if the --init model cannot be fine-tuned
    steps.finish(recorded, plan, out)
    if recorded.was_interrupted:
        raise Exit(EXIT_INTERRUPTED)
