"""The options that commands share, and turning them into settings."""

from collections.abc import Callable
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

from typer import Argument, Option

from eegdl.data.options import ReadOptions, parse_events
from eegdl.errors import listing, warn

if TYPE_CHECKING:
    from eegdl.live.sources.opening import SourceRequest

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


def taking(shared: dict[str, Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the `shared` options, which reach it as its `**shared`."""

    def extend(command: Any) -> Callable[..., None]:
        declared = list(signature(command).parameters.values())[:-1]
        added = [
            Parameter(
                name, Parameter.KEYWORD_ONLY, default=False if get_args(kind)[0] is bool else None, annotation=kind
            )
            for name, kind in shared.items()
        ]
        command.__signature__ = Signature(declared + added)
        command.__annotations__ |= shared
        return command

    return extend


def names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def reading_flags(given: dict[str, Any]) -> dict[str, Any]:
    """The reading options among a command's arguments."""
    values = {key: given.get(key) for key in ("window", "sfreq", "unit", "labels", "axes")}
    values |= {key: names(given.get(key)) for key in ("classes", "channels")}
    if (events := given.get("events")) is not None:
        values |= {"labels": events} if Path(events[:250]).is_file() else {"events": parse_events(events)}
    return {key: value for key, value in values.items() if value is not None}


def warn_of_unused(flags: dict[str, Any], reason: str) -> None:
    """flags: by name, with a true value where the user gave them."""
    if given := [f"--{name}" for name, value in flags.items() if value]:
        warn(f"{listing(given)} {'has' if len(given) == 1 else 'have'} no effect: {reason}.")


def source_request(name: str, given: dict[str, Any]) -> "SourceRequest":
    """given: the options of `LIVE_SOURCE`."""
    from eegdl.live.sources.base import Stated
    from eegdl.live.sources.brainflow import BoardLink
    from eegdl.live.sources.opening import SourceRequest

    stated = Stated(names(given["channels"]), given["unit"], given["sfreq"])
    return SourceRequest(name, stated, BoardLink(given["port"], given["address"]), given["wait"])


def read_options(given: dict[str, Any], fill_missing: bool = False) -> ReadOptions:
    return ReadOptions(**reading_flags(given), fill_missing=fill_missing)
