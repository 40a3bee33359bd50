"""Ends `eegdl record`: it trains the final model, and gives the command of the last screen's next step."""

from dataclasses import replace
from pathlib import Path

from eegdl.cli.printing import command_line, status_line, to_stdout
from eegdl.cli.record_steps import ModelFlags, SessionFlags
from eegdl.cli.results import show_result
from eegdl.errors import EegdlError, warn
from eegdl.live.outlook import NextStep
from eegdl.live.plan import ModelPlan
from eegdl.live.protocol import Protocol, Timing
from eegdl.live.session import Recorded

_OTHER_CLASSES = (("right", "feet"), ("right", "rest"))  # the first that was not today's is suggested


def _source_words(flags: SessionFlags) -> list[object]:
    given = {name: value for name, value in flags.source_options.items() if value is not None and name != "window"}
    return ["--source", flags.source, *(word for name, value in given.items() for word in (f"--{name}", value))]


def words_to_repeat(protocol: Protocol, model_flags: ModelFlags, display: str) -> list[object]:
    """Return the flags that make the next session like this one, so that a model can learn from both."""
    words: list[object] = []
    if protocol.timing.imagery != Timing.imagery:
        words += ["--imagery", f"{protocol.timing.imagery:g}"]
    if display != "browser":
        words += ["--display", display]
    if model_flags.today_only:
        words.append("--today-only")
    if protocol.is_practice:  # its model brings the rest
        return words
    if protocol.window != protocol.timing.window(None):
        words += ["--window", *(f"{seconds:g}" for seconds in protocol.window)]
    if model_flags.model:
        words += ["--model", model_flags.model]
    return words + [word for setting in model_flags.settings or [] for word in ("--set", setting)]


def _own_data(recorded: Recorded, plan: ModelPlan | None, folder: Path) -> list[Path]:
    """Return the folder; or the files that the model learns from, if it holds others, such as another person's."""
    if plan is None:  # without feedback, the earlier sessions were not looked at
        return [folder]
    earlier = plan.earlier_files
    if set(folder.glob("*.fif")) <= {*earlier, *recorded.files}:
        return [folder]
    return [*earlier, *recorded.files_with_trials]


def next_command(recorded: Recorded, plan: ModelPlan | None, flags: SessionFlags, repeated: list[object]) -> str:
    """Return the command that carries out the recording's next step, with today's source, subject and folder."""
    out = flags.out
    source = _source_words(flags)
    model_flags = ["--trust"] if plan and plan.trust else []
    if plan and plan.fill_missing:
        model_flags.append("--fill-missing")
    subject = ["--subject", flags.subject] if flags.subject else []
    classes = recorded.classes
    match recorded.outlook.next_step:
        case NextStep.TRAIN:
            return command_line("train", *_own_data(recorded, plan, out))
        case NextStep.TRAIN_COMMANDS:
            return command_line("train", *_own_data(recorded, plan, out), "--self-paced")
        case NextStep.CONTROL:
            return command_line("stream", out, *source, *model_flags, "--json")
        case NextStep.PRACTISE:
            return command_line("record", "--init", out, *source, *model_flags, *repeated, *subject, "--out", out)
        case NextStep.CHANGE_CLASSES:
            classes = next(other for other in _OTHER_CLASSES if set(other) != set(classes))
            out = out.absolute().with_name(f"{out.absolute().name}-{'-'.join(classes)}")
    return command_line("record", *source, "--classes", ",".join(classes), *repeated, *subject, "--out", out)


def _train_and_show(recorded: Recorded, plan: ModelPlan, out: Path, next_step: str) -> None:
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
    advice = recorded.outlook.advice
    if advice and result.commands:
        # One verdict, from which the next step follows. The report keeps that of the held-out files.
        result = replace(result, commands=result.commands | {"verdict": advice})
    show_result(result, out, next_step)
    if advice and not result.commands:
        to_stdout(f"          That follows from the live scores. {advice}")


def finish(recorded: Recorded, plan: ModelPlan | None, flags: SessionFlags, repeated: list[object]) -> None:
    """Name the files. Train the final model if there is a plan, a trial to train on, and no interruption.

    repeated: the `words_to_repeat`.
    """
    for file in recorded.files:
        to_stdout(f"Recorded  {file}")
    if plan and recorded.trials:
        to_stdout(f"Feedback  {flags.out / 'feedback.csv'}")
    if not recorded.files_with_trials:
        to_stdout("No trial was recorded.")
    elif plan is None or recorded.was_interrupted:
        task_flags = ["--self-paced"] if plan and plan.false_per_minute is not None else []
        to_stdout(f"Next      {command_line('train', *_own_data(recorded, plan, flags.out), *task_flags)}")
    else:
        _train_and_show(recorded, plan, flags.out, next_command(recorded, plan, flags, repeated))
