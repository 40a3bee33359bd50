"""`eegdl record`: cue, record and give feedback."""

from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from eegdl.cli import options
from eegdl.cli.exit_codes import EXIT_INTERRUPTED
from eegdl.cli.printing import to_stdout
from eegdl.errors import EegdlError, suggestion

_DISPLAYS = ("browser", "terminal")


def _seconds_option(text: str) -> Any:
    return Option(metavar="SECONDS", help=text)


@options.with_shared(options.LIVE_SOURCE | {"window": options.READING["window"]})
def record(
    source: options.Source = None,
    classes: Annotated[str | None, Option(metavar="left,right", help="What is cued (left,right).")] = None,
    trials: Annotated[
        int | None, Option(metavar="N", min=1, max=10_000, help="Trials of each class (40; in practice, 20).")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Receives the recordings; none is overwritten.")] = Path("data"),
    subject: Annotated[str | None, Option(metavar="NAME", help="For the files' names (01).")] = None,
    session: Annotated[str | None, Option(metavar="NAME", help="By default, the subject's next number.")] = None,
    display: Annotated[str, Option(metavar="browser|terminal", help="Where the cues are shown.")] = "browser",
    no_feedback: Annotated[bool, Option("--no-feedback", help="Only record.")] = False,
    init: Annotated[
        str | None, Option(metavar="MODEL", help="A saved model to give feedback; a self-paced one, to practise with.")
    ] = None,
    today_only: Annotated[
        bool, Option("--today-only", help="Do not learn from the subject's earlier sessions in --out.")
    ] = False,
    false_per_minute: options.Budget = None,
    model: options.Model = None,
    settings: options.Settings = None,
    seed: Annotated[int | None, Option(metavar="N", min=0, help="The same seed gives the same cues.")] = None,
    run_trials: Annotated[
        int | None, Option(metavar="N", min=1, help="The most trials of each class in a run (20; in practice, 10).")
    ] = None,
    rest: Annotated[float, _seconds_option("At the start of each run.")] = 20.0,
    cross: Annotated[float | None, _seconds_option("Before each cue (3).")] = None,
    imagery: Annotated[float, _seconds_option("For how long a cue stays.")] = 5.0,
    feedback_delay: Annotated[float | None, _seconds_option("From the cue to the bar (1.25).")] = None,
    pause: Annotated[
        tuple[float, float] | None,
        Option(metavar="MIN MAX", help="Seconds after each trial (1.5 3.5; in practice, 6 16)."),
    ] = None,
    between_runs: Annotated[float, Option("--break", metavar="SECONDS", help="Between runs.")] = 60.0,
    no_beep: Annotated[bool, Option("--no-beep", help="Leave out the tone 1 s before each cue.")] = False,
    fill_missing: options.FillMissing = False,
    trust: options.Trust = False,
    **shared: Any,
) -> None:
    """Show cues, record, give feedback, and train a model.

    With a self-paced --init model, practise control. Without --source, list the streams that are there.
    """
    from eegdl.cli import record_steps as steps
    from eegdl.cli.record_ending import finish, words_to_repeat
    from eegdl.live.protocol import Timing
    from eegdl.live.sources.opening import describe_sources

    if source is None:
        to_stdout(describe_sources())
        return
    if display not in _DISPLAYS:
        raise EegdlError(f"Unknown --display '{display}'. {suggestion(display, _DISPLAYS)}")
    times = {"rest": rest, "cross": cross, "imagery": imagery, "feedback_delay": feedback_delay, "pause": pause}
    given_times: dict[str, Any] = {name: value for name, value in times.items() if value is not None}
    timing = Timing(**given_times, between_runs=between_runs, beeps=not no_beep)
    model_flags = steps.ModelFlags(init, model, settings, trust, fill_missing, today_only, false_per_minute)
    cue_flags = steps.CueFlags(
        options.split_names(classes), shared["window"], trials, run_trials, seed, set(given_times)
    )
    session_flags = steps.SessionFlags(source, shared, display, out, subject, session)

    if no_feedback:
        steps.warn_of_feedback_flags(model_flags, has_feedback_delay=feedback_delay is not None)
        plan = None
    else:
        plan = steps.model_plan(model_flags, seed)

    with steps.running_feedback(plan) as feedback:
        init_model = steps.load_init_model(feedback, model_flags)
        if init_model and init_model.commands:
            protocol = steps.draw_practice(cue_flags, timing, init_model)
        else:
            protocol = steps.draw_protocol(cue_flags, timing, init_model, has_feedback=feedback is not None)
        recorded = steps.record_session(protocol, session_flags, model_flags, feedback, init_model)
    if feedback:
        plan = feedback.plan  # with what the --init model, the earlier sessions and the keys have changed
    finish(recorded, plan, session_flags, words_to_repeat(protocol, model_flags, display))
    if recorded.was_interrupted:
        raise Exit(EXIT_INTERRUPTED)
