"""Ends `eegdl record`: it trains the final model, and gives the command of the last screen's next step."""

from dataclasses import replace

from eegdl.cli.printing import command_line, status_line, to_stdout
from eegdl.cli.record_steps import SessionFlags
from eegdl.cli.results import show_result
from eegdl.errors import EegdlError, warn
from eegdl.live.outlook import NextStep
from eegdl.live.plan import ModelPlan
from eegdl.live.session import Recorded

_OTHER_CLASSES = (("right", "feet"), ("right", "rest"))  # the first that was not today's is suggested


def _source_words(flags: SessionFlags) -> list[object]:
    given = {name: value for name, value in flags.source_options.items() if value is not None and name != "window"}
    return ["--source", flags.source, *(word for name, value in given.items() for word in (f"--{name}", value))]


def next_command(recorded: Recorded, plan: ModelPlan | None, flags: SessionFlags) -> str:
    """Return the command that carries out the recording's next step, with today's source, subject and folder."""
    out = flags.out
    source = _source_words(flags)
    model_flags = ["--trust"] if plan and plan.trust else []
    subject = ["--subject", flags.subject] if flags.subject else []
    classes = recorded.classes
    match recorded.outlook.next_step:
        case NextStep.TRAIN:
            return command_line("train", out)
        case NextStep.TRAIN_COMMANDS:
            return command_line("train", out, "--self-paced")
        case NextStep.CONTROL:
            return command_line("stream", out, *source, *model_flags, "--json")
        case NextStep.PRACTISE:
            return command_line("record", "--init", out, *source, *model_flags, *subject, "--out", out)
        case NextStep.CHANGE_CLASSES:
            classes = next(other for other in _OTHER_CLASSES if set(other) != set(classes))
            out = out.absolute().with_name(f"{out.absolute().name}-{'-'.join(classes)}")
    return command_line("record", *source, "--classes", ",".join(classes), *subject, "--out", out)


def _train_and_show(recorded: Recorded, plan: ModelPlan, flags: SessionFlags) -> None:
    to_stdout("Training the final model.")
    with status_line("Loading PyTorch..."):
        from eegdl.live.final_model import train_final_model

    score = recorded.score
    notes = []
    if len(score.hits):
        notes.append(f"With live feedback: {score.describe()}. {score.describe_chance()}")
    try:
        result = train_final_model(plan, recorded.files_with_trials, flags.out, notes, to_stdout)
    except EegdlError as error:
        warn(f"The recording is saved, but no model could be trained on it. {error}")
        return
    advice = recorded.outlook.advice
    if advice and result.commands:
        # One verdict, from which the next step follows. The report keeps that of the held-out files.
        result = replace(result, commands=result.commands | {"verdict": advice})
    show_result(result, flags.out, next_command(recorded, plan, flags))
    if advice and not result.commands:
        to_stdout(f"          That follows from the live scores. {advice}")


def finish(recorded: Recorded, plan: ModelPlan | None, flags: SessionFlags) -> None:
    """Name the files. Train the final model if there is a plan, a trial to train on, and no interruption."""
    for file in recorded.files:
        to_stdout(f"Recorded  {file}")
    if plan and recorded.trials:
        to_stdout(f"Feedback  {flags.out / 'feedback.csv'}")
    if not recorded.files_with_trials:
        to_stdout("No trial was recorded.")
    elif plan is None or recorded.was_interrupted:
        task_flags = ["--self-paced"] if plan and plan.false_per_minute is not None else []
        to_stdout(f"Next      {command_line('train', flags.out, *task_flags)}")
    else:
        _train_and_show(recorded, plan, flags)
