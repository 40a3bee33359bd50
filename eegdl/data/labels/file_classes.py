"""Finds the class of a file without cues, from its folder's name or its own."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from eegdl.data.labels.movements import MOVEMENT, REST, name_key
from eegdl.data.recording import Recording, marker_name

# Folders that sort files by something other than their class.
_NO_CLASS = re.compile(
    r"(sub\w*?|ses\w*?|run|day|s|p|participant|user|person|block|trial|fold|rec\w*?)[ _-]?\d+|(sub|ses)-.+|eeg"
    r"|[\d_-]{6,}|(train(ing)?|test(ing)?|val(id|idation)?|eval(uation)?|dev|hold-?out|calib(ration)?"
    r"|o(n|ff)line)([ _-]?(set|data|\d+))?|data|raw|clean(ed)?|(pre)?processed|filtered|old|new|backup"
)


def _folder_name(recording: Recording) -> str:
    return marker_name(recording.path.absolute().parent.name)


def _words_in_name(recording: Recording) -> list[str]:
    """Return the words in the file's name, in lower case: `leftHand_2.csv` has `left` and `hand`."""
    stem = recording.path.name.partition(".")[0]
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", stem)
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def _phrases_in_name(recording: Recording) -> list[str]:
    """Return each run of three, then two, then single words in the file's name, joined by underscores."""
    words = _words_in_name(recording)
    phrases = []
    for n_words in (3, 2, 1):
        phrases += ["_".join(words[first : first + n_words]) for first in range(len(words) - n_words + 1)]
    return phrases


def _covering_phrase(phrases: list[str]) -> str | None:
    """Return the first and longest phrase, if the others are parts of it: `left_right_run1` names no class."""
    if not phrases:
        return None
    longest_words = set(phrases[0].split("_"))
    if all(set(phrase.split("_")) <= longest_words for phrase in phrases):
        return phrases[0]
    return None


def _asked_class(recording: Recording, class_of_key: Mapping[str, str]) -> str | None:
    """Return the class that the folder's name asks for, or else that of the file's name if it has no markers."""
    if recording.epoch:
        return None
    folder_key = name_key(_folder_name(recording))
    if folder_key in class_of_key:
        return class_of_key[folder_key]
    if recording.markers:
        return None
    class_of_letters = {re.sub(r"[_-]", "", name): class_name for name, class_name in class_of_key.items()}
    phrases = [phrase for phrase in _phrases_in_name(recording) if phrase.replace("_", "") in class_of_letters]
    phrase = _covering_phrase(phrases)
    if not phrase:
        return None
    return class_of_letters[phrase.replace("_", "")]


def _named_movement(recording: Recording) -> str | None:
    """Return the movement that the folder names, or else a movement or rest in the name of a file without markers."""
    if recording.epoch:
        return None
    folder = _folder_name(recording)
    if MOVEMENT.fullmatch(folder):
        return folder
    if recording.markers:
        return None
    phrases = [phrase for phrase in _phrases_in_name(recording) if MOVEMENT.fullmatch(phrase) or phrase in REST]
    return _covering_phrase(phrases)


def _folder_classes(recordings: Sequence[Recording], folders: list[str]) -> list[str | None]:
    """Return each folder's name that could be a class, if there are several folders and no file has markers."""
    if len(set(folders)) <= 1 or any(recording.markers for recording in recordings):
        return [None] * len(folders)
    return [None if _NO_CLASS.fullmatch(folder.casefold()) else folder for folder in folders]


def file_classes(recordings: Sequence[Recording], class_of_key: Mapping[str, str]) -> tuple[list[str | None], bool]:
    """Return each file's class, if it has one, and whether those are a guess from folders that name no movement.

    `class_of_key` holds the classes that the user asked for, if any, by the `name_key` of the name for each.
    """
    if class_of_key:
        return [_asked_class(recording, class_of_key) for recording in recordings], False
    folders = [_folder_name(recording) for recording in recordings]
    by_folder = _folder_classes(recordings, folders)
    by_movement = [_named_movement(recording) for recording in recordings]
    if any(MOVEMENT.fullmatch(folder) for folder in folders):
        return [folder or movement for folder, movement in zip(by_folder, by_movement, strict=True)], False
    named = set(by_movement) - {None}
    names_a_movement = bool(named - set(REST))
    if len(named) > 1 or (names_a_movement and not any(by_folder)):
        return by_movement, False
    return by_folder, any(by_folder)


def class_like_words(recordings: Sequence[Recording]) -> list[str]:
    """Return the few words in the files' names of which each file has just one, as classes would be; or none."""
    n_files = len(recordings)
    words_by_file = [set(_words_in_name(recording)) for recording in recordings]
    counts = Counter(word for words in words_by_file for word in words)
    candidates = {word for word, count in counts.items() if count < n_files and not _NO_CLASS.fullmatch(word)}
    are_few = 1 < len(candidates) <= min(8, n_files / 2)
    if are_few and all(len(words & candidates) == 1 for words in words_by_file):
        return sorted(candidates)
    return []
