"""Prints the tables of `eegdl inspect`: of a model, of a recording, and of several recordings together."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from eegdl.cli.inspect_facts import ModelFacts, RecordingFacts
from eegdl.cli.printing import to_stdout
from eegdl.errors import listing

if TYPE_CHECKING:
    from eegdl.data.recording import Recording

# How many of each are listed at most.
_MAX_CHANNELS = 70
_MAX_MARKERS = 40
_MAX_FILES = 2
_MAX_LEFT_OUT = 12
_MAX_DIFFERENCES = 8
_MAX_WARNINGS = 10

_Row = tuple[str, str | None]  # a label and its text; without a text, the row is left out


def table_row(label: str, text: str) -> str:
    return f"  {label:11}{text}"


def _show_table(title: str, rows: Iterable[_Row]) -> None:
    lines = [table_row(label, text) for label, text in rows if text]
    to_stdout("\n".join([title, *lines]))


def _describe_counts(counts: Mapping[str, int]) -> str:
    return listing((f"{name} x{count}" for name, count in counts.items()), _MAX_MARKERS)


def _describe_channels(channels: Sequence[str]) -> str:
    return f"{len(channels)}: {listing(channels, _MAX_CHANNELS)}"


def _describe_rank(facts: RecordingFacts) -> str | None:
    if facts.rank is None:
        return None
    if facts.rank == len(facts.channels):
        return f"{facts.rank} (full)"
    return f"{facts.rank} of {len(facts.channels)} (flat channels, an average reference, ICA or interpolation lower it)"


def _left_out_channels(facts: RecordingFacts) -> list[str]:
    return [f"{name} ({reason})" for name, reason in facts.left_out.items()]


def _model_rows(facts: ModelFacts) -> Iterator[_Row]:
    start, stop = facts.window
    yield "Model", facts.model
    yield "Alignment", facts.align
    if facts.false_per_minute:
        yield "Self-paced", f"for {facts.false_per_minute:g} false command(s) a minute"
    yield "Rate", f"{facts.sfreq:g} Hz"
    yield "Window", f"{start:g} to {stop:g} s"
    yield "Channels", _describe_channels(facts.channels)
    yield "Amplitude", f"{facts.amplitude_uv:.1f} µV"
    if facts.classes:
        yield "Classes", listing(facts.classes)
    if facts.versions:
        yield "Versions", listing(f"{package} {version}" for package, version in facts.versions.items())


def _recording_rows(facts: RecordingFacts) -> Iterator[_Row]:
    yield "Recognised", facts.recognised
    yield "Rate", f"{facts.sfreq:g} Hz, {facts.seconds:.1f} s"
    yield "Channels", _describe_channels(facts.channels)
    yield "Rank", _describe_rank(facts)
    if facts.left_out:
        yield "Left out", listing(_left_out_channels(facts))
    amplitude = f"{facts.amplitude_uv:.1f} µV"
    if facts.unit:
        amplitude += f" (values read as {facts.unit})"
    yield "Amplitude", amplitude
    yield "Markers", _describe_counts(facts.markers)
    if facts.classes:
        yield "Classes", _describe_counts(facts.classes)
    for warning in facts.warnings:
        yield "Warning", warning


def show_model(facts: ModelFacts) -> None:
    _show_table(facts.file, _model_rows(facts))


def show_recording(facts: RecordingFacts) -> None:
    _show_table(facts.file, _recording_rows(facts))


class _Group(NamedTuple):
    """The files of which `text` is true."""

    text: str
    files: list[RecordingFacts]


def _group_by(files: Sequence[RecordingFacts], texts_of: Callable[[RecordingFacts], Sequence[str]]) -> list[_Group]:
    """Return a group for each text that `texts_of` gives for any file, the largest first."""
    files_by_text = defaultdict(list)
    for facts in files:
        for text in texts_of(facts):
            files_by_text[text].append(facts)
    groups = [_Group(text, members) for text, members in files_by_text.items()]
    return sorted(groups, key=lambda group: -len(group.files))


def _name_files(members: Sequence[RecordingFacts], files: Sequence[RecordingFacts]) -> str:
    if len(members) == len(files):
        return "all files"
    return listing((Path(facts.file).name for facts in members), _MAX_FILES)


def _total_counts(counts_by_file: Iterable[Mapping[str, int]]) -> dict[str, int]:
    total = Counter[str]()
    for counts in counts_by_file:
        total.update(counts)
    return dict(sorted(total.items()))


def _describe_subjects(recordings: Sequence["Recording"]) -> str:
    subjects = dict.fromkeys(subject for recording in recordings for subject, _ in recording.sessions)
    if not any(subjects):
        return "1, as the names give none"
    return f"{len(subjects)}: {listing(subject or 'unnamed' for subject in subjects)}"


def _describe_sessions(recordings: Sequence["Recording"]) -> str:
    from eegdl.data.opening.file_search import natural_key

    sessions = {session for recording in recordings for session in recording.sessions}
    counts_by_subject = Counter(subject for subject, _ in sessions)
    fewest = min(counts_by_subject.values())
    most = max(counts_by_subject.values())
    text = f"{fewest} for each subject"
    if most > fewest:
        text = f"{fewest} to {most} for each subject"
    names = {name for _, name in sessions} - {""}
    if names:
        text += f": {listing(sorted(names, key=natural_key))}"
    return text


def people_rows(recordings: Sequence["Recording"]) -> list[tuple[str, str]]:
    return [("Subjects", _describe_subjects(recordings)), ("Sessions", _describe_sessions(recordings))]


def _describe_losses(files: Sequence[RecordingFacts]) -> str | None:
    with_losses = [facts for facts in files if facts.lost]
    if not with_losses:
        return None
    losses = [loss for facts in with_losses for loss in facts.lost]
    seconds = sum(loss.seconds or 0 for loss in losses)
    return f"{seconds:.3g} s, in {_name_files(with_losses, files)}"


def _name_extras(lead: str, names: Iterable[str], expected: Iterable[str]) -> list[str]:
    """Return one text that lists those of `names` that are not `expected`, or no text if there are none."""
    known = set(expected)
    extras = [name for name in names if name not in known]
    if not extras:
        return []
    return [f"{lead} {listing(extras)}"]


def _warning_rows(files: Sequence[RecordingFacts]) -> Iterator[_Row]:
    warnings = _group_by(files, lambda facts: facts.warnings)
    for warning in warnings[:_MAX_WARNINGS]:
        yield "Warning", f"{_name_files(warning.files, files)}: {warning.text}"
    if len(warnings) > _MAX_WARNINGS:
        yield "Warning", f"and {len(warnings) - _MAX_WARNINGS} more"


def _summary_rows(recordings: Sequence["Recording"], files: Sequence[RecordingFacts]) -> Iterator[_Row]:
    data_sets = dict.fromkeys(facts.recognised for facts in files if facts.recognised)
    yield "Recognised", ", ".join(data_sets)
    yield from people_rows(recordings)

    commonest_rate, *other_rates = _group_by(files, lambda facts: [f"{facts.sfreq:g} Hz"])
    yield "Rate", commonest_rate.text
    shared_channels = [name for name in files[0].channels if all(name in facts.channels for facts in files)]
    yield "Channels", _describe_channels(shared_channels)
    commonest_rank, *other_ranks = _group_by(files, lambda facts: [_describe_rank(facts) or "not known"])
    yield "Rank", commonest_rank.text
    left_out = _group_by(files, _left_out_channels)
    yield "Left out", ", ".join(group.text for group in left_out[:_MAX_LEFT_OUT])
    amplitudes = [facts.amplitude_uv for facts in files]
    yield "Amplitude", f"{min(amplitudes):.1f} to {max(amplitudes):.1f} µV"
    yield "Lost", _describe_losses(files)

    yield "Markers", _describe_counts(_total_counts(facts.markers for facts in files))
    classes = _total_counts(facts.classes for facts in files)
    if classes:
        yield "Classes", _describe_counts(classes)

    further_channels = _group_by(files, lambda facts: _name_extras("also channel", facts.channels, shared_channels))
    absent_classes = _group_by(files, lambda facts: _name_extras("no class", classes, facts.classes))
    differences = [*other_rates, *further_channels, *absent_classes]
    differences += [group._replace(text=f"rank {group.text}") for group in other_ranks]
    for difference in differences[:_MAX_DIFFERENCES]:
        yield "Differs", f"{difference.text}: {_name_files(difference.files, files)}"
    yield from _warning_rows(files)


def show_summary(recordings: Sequence["Recording"], files: Sequence[RecordingFacts]) -> None:
    """Print what the recordings have in common, and where they differ. `files` has the facts of each."""
    minutes = sum(facts.seconds for facts in files) / 60
    title = f"{len(files)} recordings, {minutes:.1f} minutes in all (--details shows each)"
    _show_table(title, _summary_rows(recordings, files))
