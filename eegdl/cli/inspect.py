"""`eegdl inspect`: show what is found in recordings, or in a model."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from eegdl.cli import options
from eegdl.cli.inspect_facts import ModelFacts, RecordingFacts, model_facts, recording_facts
from eegdl.cli.inspect_tables import people_rows, show_model, show_recording, show_summary, table_row
from eegdl.cli.printing import command_line, to_stdout

if TYPE_CHECKING:
    from eegdl.data.options import ReadOptions
    from eegdl.data.recording import Recording


def _is_model(path: Path) -> bool:
    """Tell a model from recordings. A folder of `record` has a model too, but counts as its recordings."""
    is_run = (path / "model.eegdl").is_file() and not (path / "feedback.csv").is_file()
    return is_run or path.suffix in (".eegdl", ".ckpt", ".onnx", ".pt2")


def _print_json(files: Sequence[ModelFacts | RecordingFacts]) -> None:
    print(json.dumps([asdict(facts) for facts in files], indent=1))


def _flag_words(flags: dict[str, Any]) -> list[object]:
    words: list[object] = []
    for name, value in flags.items():
        if name == "window":
            words += ["--window", *value]
        else:
            words += [f"--{name}", value]
    return words


def _advice(data: list[str], flags: dict[str, Any], recordings: Sequence["Recording"], reading: "ReadOptions") -> str:
    """Return a `train` command that works on the recordings, or else what stands in its way.

    flags: the reading options as they were typed. reading: the same, parsed.
    """
    from eegdl.data.opening.advice import advise, no_cues

    advice = advise(recordings, reading)
    if advice.flags is None:
        obstacle = advice.obstacle
        has_markers = any(recording.markers for recording in recordings)
        if not has_markers and obstacle.startswith("No cues"):
            obstacle = str(no_cues(recordings, reading))
        return f"These cannot be trained on as they are. {obstacle}"

    kept_flags = {name: value for name, value in flags.items() if value}
    if advice.obstacle:  # the advice has found other cues than those that were asked for
        kept_flags.pop("events", None)
        kept_flags.pop("classes", None)
    if "events" in advice.flags:
        lead = "These markers look like cues. Check that, and write each one's class after its ="
    elif "classes" in advice.flags:
        lead = "The files' names seem to give the classes. If so"
    else:
        lead = "To train"
    words = _flag_words(kept_flags | advice.flags)
    return f"{lead}:\n  {command_line('train', *data, *words)}"


def _inspect_models(paths: list[Path], as_json: bool) -> None:
    models = [model_facts(path) for path in paths]
    if as_json:
        _print_json(models)
        return
    for facts in models:
        show_model(facts)


def _inspect_recordings(
    data: list[str], flags: dict[str, Any], reading: "ReadOptions", as_json: bool, details: bool
) -> None:
    from eegdl.data.checks.agreeing import default_window
    from eegdl.data.labels.classes import find_cues
    from eegdl.data.opening.sources import open_recordings

    recordings = open_recordings(data, reading)
    cues_by_recording, doubts = find_cues(recordings, reading, strict=False)
    if not reading.window:
        _, why_shortened = default_window(recordings, cues_by_recording)
        if why_shortened:
            doubts.append(why_shortened)
    files = [
        recording_facts(recording, cues, reading.channels)
        for recording, cues in zip(recordings, cues_by_recording, strict=True)
    ]
    if as_json:
        _print_json(files)
        return

    if len(files) > 1 and not details:
        show_summary(recordings, files)
    else:
        for facts in files:
            show_recording(facts)
        if len({session for recording in recordings for session in recording.sessions}) > 1:
            to_stdout("\n".join(table_row(*row) for row in people_rows(recordings)))
    for doubt in doubts:
        to_stdout(table_row("Warning", doubt))
    if recordings:
        to_stdout("\n" + _advice(data, flags, recordings, reading))


@options.with_shared(options.READING)
def inspect(
    data: Annotated[list[str], Argument(metavar="DATA|MODEL", hidden=True)],
    as_json: Annotated[bool, Option("--json", help="Print a list with one object for each file.")] = False,
    details: Annotated[bool, Option("--details", help="Show each of several files, not one summary.")] = False,
    trust: Annotated[bool, Option("--trust", hidden=True)] = False,  # not needed: a model's code is never imported here
    **shared: Any,
) -> None:
    """Show what eegdl finds in recordings or in a model.

    DATA is files, folders or globs. MODEL is a run folder, model file, checkpoint or export.
    """
    reading = options.read_options(shared)
    paths = [Path(item) for item in data]
    if all(_is_model(path) for path in paths):
        _inspect_models(paths, as_json)
    else:
        _inspect_recordings(data, shared, reading, as_json, details)
