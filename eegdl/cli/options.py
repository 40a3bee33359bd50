"""Declares the options that commands share, and turns their values into settings."""

from collections.abc import Callable, Mapping
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

from typer import Argument, Option

from eegdl.data.options import ReadOptions, parse_events
from eegdl.errors import listing, warn

if TYPE_CHECKING:
    from eegdl.live.sources.opening import SourceRequest

_MAX_PATH_LENGTH = 250  # asking the system about a longer name may raise an error

# Typer would list arguments with their Python types, so each command's own text explains them.
Data = Annotated[list[str] | None, Argument(metavar="DATA", hidden=True)]
ModelPath = Annotated[Path, Argument(metavar="MODEL", hidden=True)]
Test = Annotated[list[str] | None, Option(metavar="DATA", help="Recordings to score on.")]
Model = Annotated[str | None, Option(metavar="NAME", help="One of `eegdl models`, or your own as FILE.py:CLASS.")]
Trust = Annotated[bool, Option("--trust", help="Import the code that a saved model or run names.")]
Device = Annotated[str, Option(metavar="cpu|cuda|mps|...", help="Where a model file predicts.")]
Align = Annotated[str | None, Option(metavar="none|online|session", help="How test trials are aligned.")]
Step = Annotated[float | None, Option(metavar="SECONDS", help="Slide a window in these steps (0.5).")]
SelfPaced = Annotated[bool, Option("--self-paced", help="Give commands without cues; needs continuous recordings.")]
Budget = Annotated[float | None, Option(metavar="N", help="False commands to allow for each idle minute.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="One setting, such as training.epochs=20.")
]
Source = Annotated[
    str | None, Option(metavar="NAME", help="An LSL stream's name, brainflow:BOARD, or demo for a simulation.")
]
FillMissing = Annotated[
    bool, Option("--fill-missing", help="Fill in the model's channels that the data to decode lacks.")
]

# Groups of options for `with_shared`, by the names of their parameters.
READING: dict[str, Any] = {
    "events": Annotated[
        str | None, Option(metavar="T1=left,T2=right", help="The markers that are cues, and their classes.")
    ],
    "classes": Annotated[str | None, Option(metavar="left,right", help="The classes to keep.")],
    "window": Annotated[tuple[float, float] | None, Option(metavar="START STOP", help="Seconds after the cue.")],
    "channels": Annotated[str | None, Option(metavar="C3,Cz,C4", help="The channels to use.")],
    "sfreq": Annotated[float | None, Option(metavar="HZ", help="The rate of a file that states none.")],
    "unit": Annotated[
        str | None, Option(metavar="V|mV|uV", help="The unit of a file that states none, or a wrong one.")
    ],
    "labels": Annotated[str | None, Option(metavar="FILE", help="An events table or label file, or a folder of them.")],
    "axes": Annotated[str | None, Option(metavar="trials,channels,samples", help="The order of an array's axes.")],
    "names": Annotated[
        str | None, Option(metavar="PATTERN", help="Where paths name people and sessions, as '{subject}/{session}_*'.")
    ],
}
LIVE_SOURCE: dict[str, Any] = {
    "port": Annotated[str | None, Option(metavar="COM3|6789", help="A BrainFlow board's serial or network port.")],
    "address": Annotated[str | None, Option(metavar="IP|MAC", help="A BrainFlow board's address, or serial number.")],
    "wait": Annotated[
        float | None, Option(metavar="SECONDS", min=0.1, help="How long to look for an LSL stream at first (10).")
    ],
    "channels": Annotated[
        str | None, Option(metavar="C3,Cz,C4", help="The names of all the source's channels, in order.")
    ],
    "sfreq": Annotated[float | None, Option(metavar="HZ", help="The rate of a source that states none.")],
    "unit": Annotated[
        str | None, Option(metavar="V|mV|uV", help="The unit of a source that states none, or a wrong one.")
    ],
}
FITTING: dict[str, Any] = {
    "pool": Annotated[
        list[str] | None, Option(metavar="DATA", help="Other people's recordings, to learn from as well.")
    ],
    "unlabelled": Annotated[
        list[str] | None,
        Option(metavar="DATA|test", help="Trials without labels for your network's training_step; or the test trials."),
    ],
    "pretrained": Annotated[
        str | None, Option(metavar="NAME|DIR", help="Weights for braindecode:NAME, from Hugging Face or a folder.")
    ],
    "out": Annotated[Path | None, Option(metavar="DIR", help="The run folder; by default a new one under runs/.")],
    "resume": Annotated[bool, Option("--resume", help="Go on with the interrupted run in --out.")],
    "overwrite": Annotated[bool, Option("--overwrite", help="Replace the run in --out.")],
    "config": Annotated[Path | None, Option("--config", metavar="FILE", help="Settings in YAML.")],
    "settings": Settings,
    "seed": Annotated[int | None, Option(metavar="N", help="The same seed gives the same model.")],
    "align": Align,
    "device": Annotated[str | None, Option(metavar="auto|cpu|cuda|cuda:1|mps|...", help="Where to train.")],
    "devices": Annotated[int | None, Option(metavar="N", help="How many devices to train on.")],
    "trust": Trust,
}


def _keyword_parameter(name: str, annotation: Any) -> Parameter:
    value_type = get_args(annotation)[0]
    default = False if value_type is bool else None
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def with_shared(shared: dict[str, Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the `shared` options, which reach it as its last parameter, `**shared`.

    Typer reads a command's options from its signature, so they are put there in that parameter's place.
    """

    def extend(command: Any) -> Callable[..., None]:
        declared = list(signature(command).parameters.values())[:-1]
        added = [_keyword_parameter(name, annotation) for name, annotation in shared.items()]
        command.__signature__ = Signature(declared + added)
        command.__annotations__ |= shared
        return command

    return extend


def split_names(text: str | None) -> list[str] | None:
    """Split a flag's value at its commas; None for a flag that was not given."""
    if text is None:
        return None
    return [name.strip() for name in text.split(",") if name.strip()]


def possible_path(word: str) -> Path:
    """Return a word of the command line as a path to look for, though the word may be too long for one."""
    return Path(word[:_MAX_PATH_LENGTH])


def reading_settings(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the `READING` options that were given among `flags`, as keywords of `ReadOptions`.

    An `--events` that names a file stands for `--labels`.
    """
    settings = {name: flags.get(name) for name in ("window", "sfreq", "unit", "labels", "axes", "names")}
    settings["classes"] = split_names(flags.get("classes"))
    settings["channels"] = split_names(flags.get("channels"))
    events = flags.get("events")
    if events is not None:
        if possible_path(events).is_file():
            settings["labels"] = events
        else:
            settings["events"] = parse_events(events)
    return {name: value for name, value in settings.items() if value is not None}


def read_options(flags: Mapping[str, Any], fill_missing: bool = False) -> ReadOptions:
    return ReadOptions(**reading_settings(flags), fill_missing=fill_missing)


def source_request(name: str, flags: Mapping[str, Any]) -> "SourceRequest":
    """Return the request for `--source NAME`. `flags` holds the options of `LIVE_SOURCE`."""
    from eegdl.live.sources.base import Stated
    from eegdl.live.sources.brainflow import BoardLink
    from eegdl.live.sources.opening import SourceRequest

    stated = Stated(split_names(flags["channels"]), flags["unit"], flags["sfreq"])
    link = BoardLink(flags["port"], flags["address"])
    return SourceRequest(name, stated, link, flags["wait"])


def warn_of_unused(flags: Mapping[str, Any], reason: str) -> None:
    """Warn that flags have no effect, for `reason`. They are by name, with a true value where the user gave them."""
    unused = [f"--{name}" for name, value in flags.items() if value]
    if unused:
        verb = "has" if len(unused) == 1 else "have"
        warn(f"{listing(unused)} {verb} no effect: {reason}.")
