"""Finds subjects and sessions in paths that spell them in a usual way, such as `Subject1/Day2` or `sub-HC-01`."""

import os
import re
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from eegdl.data.labels.movements import MOVEMENT, REST
from eegdl.data.opening.known_sets import COMPETITIONS

_PARTS_READ = 4  # the file's name and the three folders above it
_START = r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z]))"  # of a word, also within camelCase
_SUBJECT_WORDS = "subject|subj|sbj|sub|participant|person|volunteer|proband|pp|vp"
_SESSION_WORDS = "session|sess|ses|day|visit|week"
_NO_NAMES = "data|file|info|level|wise|specific|(?:in)?dependent|transfer|raw|epo|eeg"
_AT_THE_START = "^(?:(?:eeg|mi|bci|data|raw)[ _-]?)?"
_DATE = r"\d{4}[-_.]\d\d[-_.]\d\d"
_OTHER_PIECES = re.compile(rf"(?:{_SESSION_WORDS}|run|block|task|split|acq)\d*", re.IGNORECASE)


class _Spelling(NamedTuple):
    """regex: its group is the name. is_sure: otherwise it counts only where the files differ in it."""

    regex: re.Pattern[str]
    is_sure: bool


def _spelling(regex: str, is_sure: bool = True) -> _Spelling:
    return _Spelling(re.compile(f"{_START}(?i:{regex})"), is_sure)


def _with_letters(words: str, is_sure: bool) -> _Spelling:
    """Return the spelling of `subject_anna` and `SubjectB`."""
    name = rf"(?:[ _-]|(?=[A-Z](?![A-Za-z])))(?!(?i:{_NO_NAMES}))([^\W\d_]+\d*)"
    return _Spelling(re.compile(f"{_START}(?i:{words}){name}"), is_sure)


# In the order in which they are tried. A bare letter counts only at the start: `anna_s01` is more likely a session.
SPELLINGS = {
    "subject": (
        _spelling(rf"(?:{_SUBJECT_WORDS})[ _.-]?(\d+)"),
        _spelling(r"(patient[ _-]?\d+)"),  # with its word, as the controls may count from 1 too
        _spelling(r"user[ _-]?(\d+)", is_sure=False),
        _with_letters("subject|subj|participant|person", is_sure=True),
        _spelling(rf"{_AT_THE_START}(p(?!300)\d{{1,3}})(?!\d)"),
        _spelling(rf"{_AT_THE_START}((?!(?-i:s3)$)s\d{{1,3}})(?!\d)"),  # a folder s3 may be a cloud's
        _spelling(rf"{_AT_THE_START}(s\d)(?!\d)", is_sure=False),
    ),
    "session": (
        _spelling(rf"(?:{_SESSION_WORDS})[ _.-]?({_DATE}|\d+)"),
        _with_letters("session|sess|ses|visit", is_sure=False),
        _spelling(rf"^({_DATE})$", is_sure=False),
    ),
}
LETTER_AND_NUMBER = re.compile(rf"{_START}(?i:(?:s|p(?!300))\d{{1,3}})(?!\d)")
_NESTED_SESSION = re.compile(rf"{_START}(?i:(?:{_SESSION_WORDS})[ _.-]?({_DATE}|\d+))")


def without_names(part: str) -> str:
    """Return the name of a folder or file without what spells a subject or a session."""
    part = re.sub(r"(?:^|(?<=_))(?:sub|ses)-[^_.]+", "", part)
    for spelling in (*SPELLINGS["subject"], *SPELLINGS["session"]):
        part = spelling.regex.sub("", part)
    return part


def _parts_to_read(paths: Sequence[Path]) -> list[list[str]]:
    """Return each path's parts, the file's name first.

    A folder above all the files may be a home or a project, so it counts only if its whole name is a spelling.
    """
    absolute = [Path(os.path.normpath(path.absolute())) for path in paths]
    shared_folders = set.intersection(*(set(path.parents) for path in absolute))
    parts = []
    for path in absolute:
        folders = path.parents[: _PARTS_READ - 1]
        kept = [each for each in folders if each not in shared_folders or not without_names(each.name).strip(" _-")]
        parts.append([path.name, *(folder.name for folder in kept)])
    return parts


def _name_in(parts: Sequence[str], spelling: _Spelling) -> str:
    return next((match[1] for part in parts if (match := spelling.regex.search(part))), "")


def _spelt(all_parts: Sequence[Sequence[str]], spellings: Sequence[_Spelling]) -> list[str]:
    """Return each path's name by the first spelling that it has, in the first of its parts that has that; or ""."""
    names = [""] * len(all_parts)
    for spelling in spellings:
        found = [_name_in(parts, spelling) for parts in all_parts]
        if spelling.is_sure or (all(found) and len(set(found)) > 1):
            names = [name or new for name, new in zip(names, found, strict=True)]
    return names


def spelt_subjects(paths: Sequence[Path]) -> list[str]:
    """Return each path's subject, or "". The letter of `s01` is made a capital, as in `S01`."""
    names = _spelt([parts[::-1] for parts in _parts_to_read(paths)], SPELLINGS["subject"])
    return [name.upper() if re.fullmatch(r"[sp]\d+", name) else name for name in names]


def _session_beside(parts: Sequence[str], subject: str) -> str:
    """Return the S2 of `P01_S2`, or of `S01_S2`; or ""."""
    for part in parts:
        names = [name.upper() for name in LETTER_AND_NUMBER.findall(part)]
        if subject in names:
            names.remove(subject)
        if names and names[-1].startswith("S"):
            return str(names[-1])
    return ""


def spelt_sessions(paths: Sequence[Path], subject: str) -> list[str]:
    """Return the session of each of one subject's paths, or "". That of `Day2/Session1` is `2-1`."""
    all_parts = _parts_to_read(paths)
    names = _spelt(all_parts, SPELLINGS["session"])
    beside = [_session_beside(parts, subject) for parts in all_parts]
    if subject and not any(names) and all(beside):
        return beside
    for row, parts in enumerate(all_parts):
        matches = [match for part in reversed(parts) for match in _NESTED_SESSION.finditer(part)]
        number_by_word = {match[0].casefold()[:3]: match[1] for match in matches}
        if len(number_by_word) > 1:
            names[row] = "-".join(number_by_word.values())
    return names


def with_hyphens(path: Path, key: str, name: str) -> str:
    """Return the whole value of a BIDS entity, of which `name` is the part before any hyphen.

    BIDS allows no hyphen there, but `sub-HC-01` and `ses-2024-03-01` are common. In `sub-01-left` and `sub-01-2.edf`,
    the hyphen ends the name.
    """
    tail = "/".join(path.absolute().parts[-_PARTS_READ:])
    matches = list(re.finditer(rf"(?:^|[/_]){key}-{re.escape(name)}((?:-[^\W_]+)*)", tail))
    if not matches:
        return name
    pieces = [name]
    for piece in matches[-1][1].split("-")[1:]:
        if _OTHER_PIECES.fullmatch(piece):
            return _up_to_the_first_number(pieces)
        pieces.append(piece)
    whole = "-".join(pieces)
    is_a_folder = f"/{key}-{whole}/" in f"/{tail}"
    ends_at_another_entity = re.match(r"_[a-z]+-", tail[matches[-1].end() :])
    if is_a_folder or ends_at_another_entity:
        return whole
    if key == "ses" and not any(map(str.isdigit, whole)):  # as ses-pre-op, but not ses-pre-left or ses-pre-epo
        own_pieces = takewhile(
            lambda piece: piece not in ("epo", "raw", *REST) and not MOVEMENT.fullmatch(piece), pieces[1:]
        )
        return "-".join([name, *own_pieces])
    date = re.match(r"\d{4}-\d\d-\d\d", whole)
    return date[0] if date else _up_to_the_first_number(pieces)


def _up_to_the_first_number(pieces: Sequence[str]) -> str:
    """Join the pieces of a name up to the first with a digit. Without one, only the first is the name."""
    for count, piece in enumerate(pieces, 1):
        if any(map(str.isdigit, piece)):
            return "-".join(pieces[:count])
    return pieces[0]


def data_set_of(sources: Iterable[str]) -> str:
    """Return the folder that holds all these files, folders or globs, above any of one subject or session.

    A public set stands by its name, and trials that are from no file by an empty text.
    """
    names = [source.partition("#")[0] for source in sources if source]
    public = {re.sub(r":[\d,-]*$", "", name) for name in names if name.lower().startswith(("moabb:", "physionet:"))}
    public |= {title for name in names for title, pattern in COMPETITIONS.items() if pattern.fullmatch(Path(name).name)}
    if public:
        return "+".join(sorted(public))
    paths = [
        Path(name).absolute() for name in names if Path(name).suffix or Path(name).parent.name or Path(name).exists()
    ]
    if not paths:
        return ""
    folder = Path(os.path.commonpath([path.parent if path.suffix and not path.is_dir() else path for path in paths]))
    while folder.name and (without_names(folder.name).strip(" _-") in ("", "eeg") or "*" in folder.name):
        folder = folder.parent
    return str(folder)
