"""The commands that only look: inspect, report and models."""

import json
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from eegdl.cli import options as o
from eegdl.cli.printing import command, say
from eegdl.errors import EegdlError, listing

if TYPE_CHECKING:
    from eegdl.data.recording import Marker, Recording


def _is_model(path: Path) -> bool:
    return path.suffix in (".eegdl", ".ckpt", ".onnx", ".pt2") or (path / "model.eegdl").is_file()


def _model_facts(path: Path) -> dict[str, Any]:
    from eegdl.deploy.runtime import open_predictor

    card = open_predictor(path).card
    signal = card.signal
    facts = {key: getattr(signal, key) for key in ("sfreq", "channels", "window", "classes")}
    return {
        "file": str(path),
        "model": card.model,
        **facts,
        "align": card.align,
        "amplitude_uv": signal.amplitude * 1e6,
    }


def _recording_facts(recording: "Recording", cues: list["Marker"], wanted: list[str] | None) -> dict[str, Any]:
    from eegdl.data.channels import match_channels
    from eegdl.data.units import NAMES

    mains = (
        [f"strong mains noise at {recording.mains:g} Hz; --set notch={recording.mains:g} removes it"]
        if recording.mains
        else []
    )
    classes = dict(sorted(Counter(cue.name for cue in cues).items()))
    return {
        "file": recording.name,
        "recognised": recording.known or None,
        "sfreq": float(recording.sfreq),
        "seconds": recording.n_samples / recording.sfreq,
        "channels": [recording.names[row] for row in match_channels(wanted, recording.names)]
        if wanted
        else recording.channels,
        "left_out": {recording.names[row]: reason for row, reason in recording.left_out.items()},
        "unit": None if recording.scale == 1 or not recording.is_voltage else NAMES.get(recording.scale or 0),
        "amplitude_uv": recording.amplitude * 1e6,
        "markers": recording.counts() or classes,
        "classes": classes,
        "warnings": recording.warnings + mains,
    }


def _show(facts: dict[str, Any]) -> None:
    def counted(counts: dict[str, int]) -> str:
        return listing((f"{name} x{count}" for name, count in counts.items()), 40)

    rows = {"Recognised": facts.get("recognised"), "Model": facts.get("model"), "Alignment": facts.get("align")}
    rows["Rate"] = f"{facts['sfreq']:g} Hz" + (f", {facts['seconds']:.1f} s" if "seconds" in facts else "")
    rows["Window"] = "window" in facts and "{:g} to {:g} s".format(*facts["window"])
    rows["Channels"] = f"{len(facts['channels'])}: {listing(facts['channels'], 70)}"
    rows["Left out"] = facts.get("left_out") and listing(f"{name} ({why})" for name, why in facts["left_out"].items())
    rows["Amplitude"] = f"{facts['amplitude_uv']:.1f} µV" + (
        f" (values read as {facts['unit']})" if facts.get("unit") else ""
    )
    rows["Markers"] = "markers" in facts and counted(facts["markers"])
    rows["Classes"] = facts["classes"] and (listing if "model" in facts else counted)(facts["classes"])
    lines = [f"  {label:11}{value}" for label, value in rows.items() if value]
    say("\n".join([facts["file"], *lines, *(f"  {'Warning':11}{warning}" for warning in facts.get("warnings", []))]))


def _advice(given: dict[str, Any], facts: list[dict[str, Any]]) -> str:
    from eegdl.data.classes import guess_events

    flags = [
        part
        for key in ("events", "classes", "channels", "sfreq", "unit", "labels", "axes")
        if given[key]
        for part in (f"--{key}", given[key])
    ]
    flags += ["--window", *given["window"]] if given["window"] else []
    if any(entry["classes"] for entry in facts):
        return f"To train:\n  {command('train', *given['data'], *flags)}"
    if markers := sum((Counter(entry["markers"]) for entry in facts), Counter[str]()):
        line = command("train", *given["data"], *flags[2 * bool(given["events"]) :], "--events", guess_events(markers))
        return f"These markers look like cues. Check that, and write each one's class after its =:\n  {line}"
    return "No labels were found. Give a table of onset and label after --labels, or a folder for each class."


@o.taking(o.READING)
def inspect(
    data: Annotated[list[str], Argument(metavar="DATA|MODEL", hidden=True)],
    as_json: Annotated[bool, Option("--json", help="Print a list with one object for each file.")] = False,
    **shared: Any,
) -> None:
    """Show what eegdl finds in recordings or in a model.

    DATA is files, folders or globs. MODEL is a run folder, model file, checkpoint or export.
    """
    given = locals() | shared
    from eegdl.data.classes import find_cues
    from eegdl.data.sources import open_recordings

    models = all(_is_model(Path(item)) for item in data)
    if models:
        facts = [_model_facts(Path(item)) for item in data]
    else:
        options = o.read_options(given)
        recordings = open_recordings(data, options)
        cues = find_cues(recordings, options, strict=False)
        facts = [
            _recording_facts(r, marks, o.names(shared["channels"])) for r, marks in zip(recordings, cues, strict=True)
        ]
    if as_json:
        print(json.dumps(facts, indent=1))
        return
    for entry in facts:
        _show(entry)
    if not models:
        say("\n" + _advice(given, facts))


def report(
    runs: Annotated[list[Path], Argument(metavar="RUN", hidden=True)],
    out: Annotated[
        Path | None, Option(metavar="FILE.html", help="By default, the run's report.html, or comparison.html.")
    ] = None,
) -> None:
    """Draw a run's report again, or compare several runs on one page.

    RUN is a run folder.
    """
    from eegdl.files import write_text
    from eegdl.report.page import stored_page

    target = out or (runs[0] / "report.html" if len(runs) == 1 else Path("comparison.html"))
    if target.suffix not in (".html", ".htm"):
        raise EegdlError(f"--out {target} must end in .html.")
    write_text(target, stored_page(runs))
    say(f"Wrote {target}")


def models() -> None:
    """List the models that --model takes, the recommended ones first."""
    from eegdl.decoder.catalog import RECOMMENDED, load_config, model_names

    for position, name in enumerate(model_names()):
        if position in (0, len(RECOMMENDED)):
            say("\nPeers, and the papers' methods as published:" if position else "Recommended:")
        say(f"  {name + ':NAME' * (name == 'braindecode'):22}{load_config(name).description}")
