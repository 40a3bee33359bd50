"""Looks over the words of a command line before Typer does, which would drop or misplace a flag's second value."""

import glob
from collections import defaultdict

from eegdl.cli.options import possible_path
from eegdl.errors import EegdlError, listing, warn

_REPEATED_FLAGS = ("--set", "--vary", "--origin")
_WITH_COMMAS = ("--test-sessions", "--shots", "--classes", "--channels", "--events", "--axes")
_WAY_OUT = dict.fromkeys(_WITH_COMMAS, " Join them with commas.") | {
    "--seed": " evaluate --seeds N repeats a run with several.",
    "--model": " evaluate compares several.",
    "--align": " evaluate --vary align.mode=A,B compares several.",
}
_COMMANDS_WITH_DATA_ALONE = ("train", "evaluate", "tune", "inspect")
_LIST_FLAGS = ("--test", "--pool", "--unlabelled", "--calibrate")
# Every flag that takes no value. One that is missing here would take the next word for its value.
_SWITCHES = (
    "--commands",
    "--details",
    "--fill-missing",
    "--json",
    "--keep-models",
    "--no-beep",
    "--no-feedback",
    "--overwrite",
    "--resume",
    "--self-paced",
    "--single",
    "--stateful",
    "--today-only",
    "--trust",
)


def _n_values_after(flag: str) -> int:
    """Return how many of the next words belong to `flag`."""
    if "=" in flag or flag in _SWITCHES:
        return 0
    if flag == "--window":
        return 2
    return 1


def _continues_list(command: str, flag: str, word: str) -> bool:
    """Tell whether `word` is a further value of the flag before it. A file after `evaluate --model` is DATA."""
    if flag in _LIST_FLAGS:
        return True
    return command == "evaluate" and flag == "--model" and not possible_path(word).exists()


def repeat_list_flags(words: list[str]) -> list[str]:
    """Repeat a flag such as `--test` before each of its further values, once DATA has been given.

    A shell turns `--test *R12.edf` into several words, and all but the first would otherwise be trained on.
    """
    result = words[:1]
    flag = ""
    n_values_due = 0
    has_data = False
    for word in words[1:]:
        if n_values_due:
            n_values_due -= 1
        elif word.startswith("--"):
            flag = word.partition("=")[0]
            n_values_due = _n_values_after(word)
        elif has_data and _continues_list(words[0], flag, word):
            result.append(flag)
        else:
            has_data = True
            flag = ""
        result.append(word)
    return result


def _takes_several(command: str, flag: str) -> bool:
    return flag in _LIST_FLAGS or flag in _REPEATED_FLAGS or (command, flag) == ("evaluate", "--model")


def _may_be_data(word: str) -> bool:
    is_path = any(sign in word for sign in "/\\:*") or possible_path(word).suffix[1:2].isalpha()
    return is_path or possible_path(word).exists() or bool(glob.glob(word))  # noqa: PTH207


def check_single_values(words: list[str]) -> None:
    """Warn of a flag that takes one value and is repeated with another. Refuse one that is followed by two."""
    command, *rest = words
    values = defaultdict(list)
    n_arguments = 0
    n_expected = 1 if command in _COMMANDS_WITH_DATA_ALONE else 2
    last_flag = ""
    while rest:
        word = rest.pop(0)
        if word.startswith("--"):
            last_flag, equals, value = word.partition("=")
            n_values = _n_values_after(word)
            if last_flag in _SWITCHES or _takes_several(command, last_flag):
                last_flag = ""
            else:
                values[last_flag].append(value if equals else " ".join(rest[:n_values]))
            del rest[:n_values]
        elif last_flag and n_arguments >= n_expected and not word.startswith("-") and not _may_be_data(word):
            raise EegdlError(
                f"{last_flag} takes one value, but is followed by a second, {word}, which is no file or folder either."
                + _WAY_OUT.get(last_flag, "")
            )
        else:
            n_arguments += 1
            last_flag = ""
    for flag, given in values.items():
        if len(set(given)) > 1:
            shown = "" if flag == "--storage" else f" ({listing(given)})"  # that may hold a password
            way_out = _WAY_OUT.get(flag, "")
            warn(f"{flag} takes one value, but is given {len(given)}{shown}. Only the last counts.{way_out}")
