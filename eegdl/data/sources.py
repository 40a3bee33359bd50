"""From DATA (files, folders, globs and public names) to recordings that are ready to cut."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from eegdl import limits
from eegdl.data import remote
from eegdl.data.channels import unique_names, why_not_eeg
from eegdl.data.health import examine
from eegdl.data.known import identify
from eegdl.data.options import ReadOptions
from eegdl.data.readers import FORMATS, read_file, suffix_of
from eegdl.data.recording import NotARecording, Recording
from eegdl.data.sidecars import apply_sidecars
from eegdl.errors import EegdlError, listing, suggestion, warn

Source = str | os.PathLike[str]
_BESIDE = re.compile(
    r"(.*[_.-])?(events|labels|channels|electrodes|participants|scans|sessions|predictions|eve|ica|cov|trans|annot)"
    r"|readme.*|changes|licen[cs]e.*|records|sha256sums|true_labels?_.*|y|y_train|y_test|labels_.*|.*_split-(?!0*1_)\d+_.*",
    re.IGNORECASE,
)
_OTHER_FOLDERS = {"derivatives", "sourcedata", "code", "stimuli", "true_labels", "__MACOSX"}


def natural_key(text: object) -> list[tuple[int, str]]:
    """Sorts run 2 before run 10."""
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", str(text))]


def _is_recording(path: Path) -> bool:
    suffix = suffix_of(path)
    if suffix is None or path.name.startswith((".", "~$")) or _BESIDE.fullmatch(path.name[: -len(suffix)]):
        return False
    return not (suffix == ".mat" and path.with_suffix(".gdf").exists())


def _walk(folder: Path) -> Iterator[Path]:
    for root, folders, names in os.walk(folder):
        is_run = "config.yaml" in names and bool(
            {"logs", "folds", "checkpoints"} & set(folders) or "report.html" in names
        )
        folders[:] = [] if is_run else [name for name in folders if name[0] != "." and name not in _OTHER_FOLDERS]
        yield from (Path(root, name) for name in names if not is_run)


def _files(source: str) -> tuple[list[Path], bool]:
    """Return the files, and whether the user named this very file."""
    if source.lower().startswith("physionet:"):
        return remote.physionet_files(source), True
    path = Path(source).expanduser()
    if path.is_file():
        header = path.with_suffix(
            {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}.get(path.suffix.lower(), path.suffix)
        )
        return [header if header.exists() else path], True
    matches = [path] if path.is_dir() else [Path(match) for match in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    if not matches:
        near = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = suggestion(path.name, near)
        raise EegdlError(f"{source} does not exist, and matches no file.{' ' + hint if hint.startswith('Did') else ''}")
    files = {file for match in matches for file in (_walk(match) if match.is_dir() else [match]) if _is_recording(file)}
    if not files:
        raise EegdlError(f"{source} holds no recording. eegdl reads {listing(FORMATS, 20)}.")
    return sorted(files, key=natural_key), False


def _check_limits(recording: Recording) -> None:
    for what, value, limit in (
        ("channels", len(recording.names), limits.CHANNELS),
        ("samples", recording.n_samples, limits.SAMPLES),
        ("samples a second", recording.sfreq, limits.SFREQ),
    ):
        if not 1 <= value <= limit:
            raise EegdlError(f"{recording.name} has {value:,} {what}; eegdl reads from 1 to {limit:,.0f}.")
    if len(recording.markers) > limits.MARKERS:
        raise EegdlError(f"{recording.name} has over {limits.MARKERS:,} markers. Is a signal taken for its trigger?")


def _name_unnamed(recording: Recording, options: ReadOptions) -> None:
    """`--channels` names the channels of a file that has no names, if it lists as many."""
    given = options.channels or []
    if (
        not any(recording.names)
        and len(given) == len(recording.rows)
        and not any(re.fullmatch(r"EEG\d+", n.upper()) for n in given)
    ):
        for row, name in zip(recording.rows, given, strict=True):
            recording.names[row] = name
        recording.warnings.append(f"it names no channels, so they are taken to be {listing(given)}, in that order")


def prepare(recording: Recording, options: ReadOptions, on_disk: bool = True) -> Recording:
    """Name a freshly read recording's subject, labels, channels and unit."""
    _check_limits(recording)
    recording.markers.sort()
    if on_disk:
        identify(recording)
        apply_sidecars(recording, options)
    _name_unnamed(recording, options)
    by_name = {row: kind for row in recording.rows if (kind := why_not_eeg(recording.names[row]))}
    if len(by_name) < len(recording.rows):
        recording.left_out |= by_name
    if not recording.rows:
        raise EegdlError(f"{recording.name} has no EEG channel, only {listing(recording.names)}.")
    named = unique_names([recording.names[row] for row in [*recording.rows, *recording.left_out]])
    for row, name in zip([*recording.rows, *recording.left_out], named, strict=True):
        recording.names[row] = name
    if options.sfreq and abs(options.sfreq / recording.sfreq - 1) > 1e-3:
        recording.warnings.append(
            f"it gives its own rate, {recording.sfreq:g} Hz, so --sfreq {options.sfreq:g} is not used"
        )
    examine(recording, options.unit)
    return recording


def open_recordings(data: Source | Iterable[Source], options: ReadOptions) -> list[Recording]:
    sources = [os.fspath(item) for item in ([data] if isinstance(data, str | os.PathLike) else data)]
    recordings: list[Recording] = []
    seen = {Path(options.labels).resolve()} if options.labels else set()
    for source in sources:
        if source.lower().startswith("moabb:"):
            recordings += [prepare(recording, options, on_disk=False) for recording in remote.moabb_recordings(source)]
            continue
        files, by_name = _files(source)
        for file in files:
            # A shell's glob also brings the tables that lie beside the recordings.
            beside = (
                len(sources) > 1 and not _is_recording(file) and file.suffix.lower() in (".csv", ".tsv", ".mat", ".txt")
            )
            if file.resolve() in seen or beside:
                continue
            seen.add(file.resolve())
            try:
                recordings += [prepare(recording, options) for recording in read_file(file, options)]
            except NotARecording as error:
                if by_name:
                    raise
                warn(f"Passed over: {error}")
    if not recordings:
        raise EegdlError(f"No recording was found in {listing(sources)}.")
    if options.labels and Path(options.labels).is_file() and len({recording.path for recording in recordings}) > 1:
        raise EegdlError("One --labels file cannot serve several recordings. Give a folder of files named as they are.")
    return recordings
