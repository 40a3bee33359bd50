"""Questions recordings that are taken as one person's, where their paths suggest several."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from eegdl.data.labels.movements import MOVEMENT, REST
from eegdl.data.opening.spellings import LETTER_AND_NUMBER, without_names
from eegdl.data.recording import Recording
from eegdl.errors import listing

# Words by which one person's files are sorted.
_NO_PERSON = re.compile(
    r"(?<![^\W\d_])(?:(?:run|block|trial|part|split|rec|recording|train|training|test|testing|val|validation|eval"
    r"|evaluation|holdout|calib|calibration|online|offline)[ _-]?\d*|eeg|data|set|raw|epo|epochs)(?![^\W\d_])"
)
_WAY_OUT = "If they are several, give a pattern such as --names '{}'; if not, --names '*'"


def _telling_words(text: str) -> str:
    """Return what is left of a folder's or file's name without subjects, sessions, runs and classes."""
    words = re.findall(r"[^\W_]+", _NO_PERSON.sub(" ", without_names(text).casefold()))
    return " ".join(word for word in words if word not in REST and not MOVEMENT.fullmatch(word))


def _has_class_in_its_path(recording: Recording) -> bool:
    return not recording.markers


def _place(recording: Recording, is_in_a_class_folder: bool) -> tuple[str, ...]:
    """Return what tells its folder from another person's or study's."""
    if recording.path.name.startswith("moabb:"):
        return (recording.path.name,)
    folders = recording.path.absolute().parent.parts
    if is_in_a_class_folder:
        folders = folders[:-1]
    if recording.known and recording.subject:  # a public set names its people itself, wherever the files lie
        return (recording.known,)
    return tuple(filter(None, map(_telling_words, folders)))


def _differing_places(recordings: Sequence[Recording]) -> list[str]:
    """Return a folder or public set for each place of the recordings; none if they lie in one."""
    examples: dict[tuple[str, ...], Path] = {}
    folders_with_cues = {each.path.parent for each in recordings if not _has_class_in_its_path(each)}
    for recording in recordings:
        place = _place(recording, is_in_a_class_folder=recording.path.parent not in folders_with_cues)
        is_public = recording.path.name.startswith("moabb:")
        examples.setdefault(place, recording.path if is_public else recording.path.parent)
    return [str(folder) for folder in examples.values()] if len(examples) > 1 else []


def _names_with_one_number(recordings: Sequence[Recording]) -> list[str]:
    """Return the names of files that count alike and are named otherwise, as `anna_1` and `ben_1` are."""
    stems_by_numbers: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)  # each by its words
    for recording in recordings:
        stem = recording.path.name.partition(".")[0]
        numbers = tuple(re.findall(r"\d+", stem))
        words = re.sub(r"\d+", "", _telling_words(stem)).strip()
        if numbers and words and not _has_class_in_its_path(recording):
            stems_by_numbers[numbers].setdefault(words, stem)
    return next((list(stems.values()) for stems in stems_by_numbers.values() if len(stems) > 1), [])


def _words_around_the_subject(recordings: Sequence[Recording]) -> list[str]:
    """Return the names that differ in more than was read of them: `HC_subject1` and `sub-HC_01` lose a part."""
    subject = re.escape(recordings[0].subject)
    goes_on = r"-\d+" if re.search(r"\d", subject) else r"[-_]\d+|-[^\W_]+"
    beginnings = {}
    for recording in recordings:
        name = recording.path.name
        longer = re.search(rf"sub-{subject}({goes_on})", name)
        after_words = re.match(rf"(.+?)[ _-](?:sub|participant|person)[a-z]*[ _-]?{subject}", name, re.IGNORECASE)
        match = longer or after_words
        if match and _telling_words(match[1]):
            beginnings[_telling_words(match[1])] = match[0]
    return list(beginnings.values())


def _letters_with_numbers(recordings: Sequence[Recording]) -> list[str]:
    """Return names such as the s01 of `anna_s01`, which may be a subject or a session."""
    return list(dict.fromkeys(name for each in recordings for name in LETTER_AND_NUMBER.findall(each.path.name)))


def _doubt(of_subject: Sequence[Recording], are_others_named: bool) -> str | None:
    subject = of_subject[0].subject
    places = _differing_places(of_subject)
    if places and subject:
        return f"subjects of the same name in {listing(places, 4)} are taken as one person. " + _WAY_OUT.format(
            "{subject}/sub-{subject}"
        )
    if places:
        return f"the folders {listing(places, 4)} are taken as one person's. " + _WAY_OUT.format("{subject}/*")
    if not subject and are_others_named:
        return (
            "other files name a subject and these do not, so they are taken as one more person. --names reads any name"
        )
    if subject:
        names = _words_around_the_subject(of_subject)
    else:
        names = _names_with_one_number(of_subject) or _letters_with_numbers(of_subject)
    if len(names) > 1:
        example = "{subject}_{subject}" if subject else "{subject}_*"
        return f"{listing(names, 4)} are taken as one person. " + _WAY_OUT.format(example)
    return None


def question_names(by_subject: Sequence[Sequence[Recording]]) -> None:
    """Add a warning to the recordings of each subject who may be several people. MNE's objects have no telling path."""
    for recordings in by_subject:
        files = [recording for recording in recordings if not recording.is_an_object]
        doubt = _doubt(files, are_others_named=len(by_subject) > 1) if files else None
        if doubt:
            for recording in files:
                recording.warnings.append(doubt)
