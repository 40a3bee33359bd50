"""The class of a file without cues, from its folder's name or its own."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from eegdl.data.labels.movements import MOVEMENT, REST, key
from eegdl.data.recording import Recording, marker_name

# Folders that sort files by something other than their class.
_NO_CLASS = re.compile(
    r"(sub\w*?|ses\w*?|run|day|s|p|participant|user|person|block|trial|fold|rec\w*?)[ _-]?\d+|(sub|ses)-.+|eeg"
    r"|[\d_-]{6,}|(train(ing)?|test(ing)?|val(id|idation)?|eval(uation)?|dev|hold-?out|calib(ration)?"
    r"|o(n|ff)line)([ _-]?(set|data|\d+))?|data|raw|clean(ed)?|(pre)?processed|filtered|old|new|backup"
)


def _folder(recording: Recording) -> str:
    return marker_name(recording.path.absolute().parent.name)


def _words(recording: Recording) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", recording.path.name.partition(".")[0])
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def _phrases(words: list[str]) -> list[str]:
    return ["_".join(words[i : i + size]) for size in (3, 2, 1) for i in range(len(words) - size + 1)]


def _one(found: list[str]) -> str | None:
    """The longest, if the others are parts of it: `left_right_run1` names no class."""
    return found[0] if found and all(set(other.split("_")) <= set(found[0].split("_")) for other in found) else None


def _asked(recording: Recording, wanted: Mapping[str, str]) -> str | None:
    if key(_folder(recording)) in wanted:
        return wanted[key(_folder(recording))]
    joined = {re.sub(r"[_-]", "", name): class_name for name, class_name in wanted.items()}
    found = _one([phrase for phrase in _phrases(_words(recording)) if phrase.replace("_", "") in joined])
    return joined[found.replace("_", "")] if found and not recording.markers else None


def _movement(recording: Recording) -> str | None:
    if MOVEMENT.fullmatch(_folder(recording)):
        return _folder(recording)
    phrases = [phrase for phrase in _phrases(_words(recording)) if MOVEMENT.fullmatch(phrase) or phrase in REST]
    return None if recording.markers else _one(phrases)


def file_classes(recordings: Sequence[Recording], wanted: Mapping[str, str]) -> tuple[list[str | None], bool]:
    """Each file's class, if it has one, and whether those are a guess from folders that name no movement."""
    if wanted:
        return [None if recording.epoch else _asked(recording, wanted) for recording in recordings], False
    folders = [_folder(recording) for recording in recordings]
    apart = len(set(folders)) > 1 and not any(recording.markers for recording in recordings)
    by_folder = [name if apart and not _NO_CLASS.fullmatch(name.casefold()) else None for name in folders]
    movements = [None if recording.epoch else _movement(recording) for recording in recordings]
    if any(MOVEMENT.fullmatch(name) for name in folders):
        return [name or movement for name, movement in zip(by_folder, movements, strict=True)], False
    if len(set(movements) - {None}) > 1 or (set(movements) - {None, *REST} and not any(by_folder)):
        return movements, False
    return by_folder, any(by_folder)


def telling_words(recordings: Sequence[Recording]) -> list[str]:
    """Words in the files' names of which each file has just one, as classes would be."""
    words = [set(_words(recording)) for recording in recordings]
    counts = Counter(word for of_file in words for word in of_file)
    found = sorted(word for word, count in counts.items() if count < len(words) and not _NO_CLASS.fullmatch(word))
    return (
        found
        if 1 < len(found) <= min(8, len(words) / 2) and all(len(of_file & set(found)) == 1 for of_file in words)
        else []
    )
