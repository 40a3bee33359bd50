"""`eegdl inspect`: what is found in recordings, or in a model."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from eegdl.cli import options as o
from eegdl.cli.printing import command, say
from eegdl.errors import listing

if TYPE_CHECKING:
    from eegdl.data.options import ReadOptions
    from eegdl.data.recording import Marker, Recording

Facts = dict[str, Any]


def _is_model(path: Path) -> bool:
    """A folder of `record` has a model too, but counts as its recordings."""
    is_run = (path / "model.eegdl").is_file() and not (path / "feedback.csv").is_file()
    return is_run or path.suffix in (".eegdl", ".ckpt", ".onnx", ".pt2")


def _model_facts(path: Path) -> Facts:
    from eegdl.deploy.runtime import read_info

    info = read_info(path)
    signal = info.signal
    facts = {key: getattr(signal, key) for key in ("sfreq", "channels", "window", "classes")}
    return {
        "file": str(path),
        "model": info.model,
        **facts,
        "align": info.align,
        "amplitude_uv": signal.amplitude * 1e6,
        "false_per_minute": info.commands and info.commands.false_per_minute,
    }


def _recording_facts(recording: "Recording", cues: list["Marker"], wanted: Sequence[str] | None) -> Facts:
    from eegdl.data.checks.units import NAMES
    from eegdl.data.electrodes.channels import match_channels

    warnings = list(recording.warnings)
    if (hum := recording.hum) and not hum.is_strong:  # reading has warned of a strong one
        warnings.append(f"it has {hum.describe()}")
    classes = dict(sorted(Counter(cue.name for cue in cues).items()))
    rows = match_channels(wanted, recording.names) if wanted else recording.rows
    return {
        "file": recording.name,
        "recognised": recording.known or None,
        "sfreq": float(recording.sfreq),
        "seconds": recording.clock.seconds,
        "channels": [recording.names[row] for row in rows],
        "left_out": {recording.names[row]: reason for row, reason in recording.left_out.items()},
        "unit": None if recording.scale == 1 or not recording.is_voltage else NAMES.get(recording.scale or 0),
        "amplitude_uv": recording.amplitude * 1e6,
        "markers": recording.counts() or classes,
        "classes": classes,
        "warnings": warnings,
        "lost": [{"onset": onset, "seconds": seconds} for onset, seconds in recording.clock.losses()],
    }


def _counted(counts: Mapping[str, int]) -> str:
    return listing((f"{name} x{count}" for name, count in counts.items()), 40)


def _table(title: str, rows: Sequence[tuple[str, Any]]) -> None:
    say("\n".join([title, *(f"  {label:11}{value}" for label, value in rows if value)]))


def _channels(facts: Facts) -> str:
    return f"{len(facts['channels'])}: {listing(facts['channels'], 70)}"


def _show(facts: Facts) -> None:
    amplitude = f"{facts['amplitude_uv']:.1f} µV"
    if facts.get("unit"):
        amplitude += f" (values read as {facts['unit']})"
    rows = [
        ("Recognised", facts.get("recognised")),
        ("Model", facts.get("model")),
        ("Alignment", facts.get("align")),
        ("Self-paced", (budget := facts.get("false_per_minute")) and f"for {budget:g} false command(s) a minute"),
        ("Rate", f"{facts['sfreq']:g} Hz" + (f", {facts['seconds']:.1f} s" if "seconds" in facts else "")),
        ("Window", "window" in facts and "{:g} to {:g} s".format(*facts["window"])),
        ("Channels", _channels(facts)),
        ("Left out", facts.get("left_out") and listing(f"{name} ({why})" for name, why in facts["left_out"].items())),
        ("Amplitude", amplitude),
        ("Markers", "markers" in facts and _counted(facts["markers"])),
        ("Classes", facts["classes"] and (listing if "model" in facts else _counted)(facts["classes"])),
    ]
    _table(facts["file"], rows + [("Warning", warning) for warning in facts.get("warnings", [])])


def _summarise(recordings: Sequence["Recording"], facts: list[Facts]) -> None:
    from eegdl.data.opening.finding import natural_key

    def where(entries: list[Facts]) -> str:
        names = (Path(entry["file"]).name for entry in entries)
        return "all files" if len(entries) == len(facts) else listing(names, 2)

    def grouped(values: Callable[[Facts], Sequence[str]]) -> list[tuple[str, list[Facts]]]:
        groups = defaultdict(list)
        for entry in facts:
            for value in values(entry):
                groups[value].append(entry)
        return sorted(groups.items(), key=lambda group: -len(group[1]))

    shared = [name for name in facts[0]["channels"] if all(name in entry["channels"] for entry in facts)]
    subjects = dict.fromkeys(recording.subject for recording in recordings if recording.subject)
    sessions = Counter(subject for subject, _ in {(r.subject, r.session) for r in recordings})
    fewest = min(sessions.values())
    most = max(sessions.values())
    named = {r.session for r in recordings} - {""}
    n_sessions = f"{fewest} to {most}" if most > fewest else str(fewest)
    session_names = f": {listing(sorted(named, key=natural_key))}" if named else ""
    amplitudes = [entry["amplitude_uv"] for entry in facts]
    markers, classes = (sum((Counter(entry[key]) for entry in facts), Counter[str]()) for key in ("markers", "classes"))
    rates = grouped(lambda entry: [f"{entry['sfreq']:g} Hz"])
    differences = [
        *rates[1:],
        *grouped(
            lambda e: [f"also channel {listing(x)}"] if (x := [n for n in e["channels"] if n not in shared]) else []
        ),
        *grouped(lambda e: [f"no class {listing(x)}"] if (x := sorted(set(classes) - set(e["classes"]))) else []),
    ]
    losing = [entry for entry in facts if entry["lost"]]
    lost = sum(loss["seconds"] or 0 for entry in losing for loss in entry["lost"])
    warned = grouped(lambda entry: entry["warnings"])
    rows = [
        ("Recognised", ", ".join(dict.fromkeys(entry["recognised"] for entry in facts if entry["recognised"]))),
        ("Subjects", f"{len(subjects)}: {listing(subjects)}" if subjects else "1, as the names give none"),
        ("Sessions", f"{n_sessions} for each subject{session_names}"),
        ("Rate", rates[0][0]),
        ("Channels", _channels({"channels": shared})),
        (
            "Left out",
            ", ".join(text for text, _ in grouped(lambda e: [f"{n} ({w})" for n, w in e["left_out"].items()])[:12]),
        ),
        ("Amplitude", f"{min(amplitudes):.1f} to {max(amplitudes):.1f} µV"),
        ("Lost", losing and f"{lost:.3g} s, in {where(losing)}"),
        ("Markers", _counted(dict(sorted(markers.items())))),
        ("Classes", classes and _counted(dict(sorted(classes.items())))),
        *(("Differs", f"{text}: {where(entries)}") for text, entries in differences[:8]),
        *(("Warning", f"{where(entries)}: {text}") for text, entries in warned[:10]),
        ("Warning", len(warned) > 10 and f"and {len(warned) - 10} more"),
    ]
    minutes = sum(entry["seconds"] for entry in facts) / 60
    _table(f"{len(facts)} recordings, {minutes:.1f} minutes in all (--details shows each)", rows)


def _advice(data: list[str], given: Facts, recordings: Sequence["Recording"], options: "ReadOptions") -> str:
    from eegdl.data.opening.advice import advise, no_cues

    advice = advise(recordings, options)
    if advice.flags is None:
        cued = any(recording.markers for recording in recordings) or not advice.obstacle.startswith("No cues")
        return f"These cannot be trained on as they are. {advice.obstacle if cued else no_cues(recordings, options)}"
    flags = {
        key: value for key, value in given.items() if value and not (advice.obstacle and key in ("events", "classes"))
    }
    words = [
        word
        for key, value in (flags | advice.flags).items()
        for word in (f"--{key}", *(value if key == "window" else [value]))
    ]
    if "events" in advice.flags:
        lead = "These markers look like cues. Check that, and write each one's class after its ="
    else:
        lead = "The files' names seem to give the classes. If so" if "classes" in advice.flags else "To train"
    return f"{lead}:\n  {command('train', *data, *words)}"


@o.taking(o.READING)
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
    from eegdl.data.checks.agreeing import default_window
    from eegdl.data.labels.classes import find_cues
    from eegdl.data.opening.sources import open_recordings

    options = o.read_options(shared)
    recordings = list["Recording"]()
    doubts = list[str]()
    if all(_is_model(Path(item)) for item in data):
        facts = [_model_facts(Path(item)) for item in data]
    else:
        recordings = open_recordings(data, options)
        cues, doubts = find_cues(recordings, options, strict=False)
        doubts += [] if options.window else filter(None, default_window(recordings, cues)[1:])
        facts = [_recording_facts(r, marks, options.channels) for r, marks in zip(recordings, cues, strict=True)]
    if as_json:
        print(json.dumps(facts, indent=1))
        return
    if len(recordings) > 1 and not details:
        _summarise(recordings, facts)
    else:
        for entry in facts:
            _show(entry)
    for doubt in doubts:
        say(f"  {'Warning':11}{doubt}")
    if recordings:
        say("\n" + _advice(data, shared, recordings, options))
