"""Gives each electrode one spelling, and tells what a name says about its place and kind."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from eegdl.errors import EegdlError, listing

LISTED_CHANNELS = 70  # in a message
# A lower-case name of the 10-05 system: its row, its column, and `h` for a half step.
_SITE = re.compile(r"(fp|af|fc|ft|cp|tp|po|aff|ffc|fft|fcc|ftt|ccp|ttp|cpp|tpp|ppo|poo|[fctpoian])(z|\d\d?)(h?)")
_NUMBERED = re.compile(r"(eeg|exg|e|ch|chan|channel|electrode)[\w .]*?\d+")
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_PREFIX = re.compile(r"^(eeg|raw)[\s_.:-]*")
_SUFFIX = re.compile(r"([\s_:-]+(ref|le|re|ar|avg|car|a1|a2|m1|m2)|\s*[(\[].*[)\]])$")
_NOT_EEG = (
    ("eye channel", r"eog|^(eye|loc$|roc$)"),
    ("muscle or heart channel", r"emg|ecg|ekg|^(ppg|pulse|heart)"),
    ("trigger channel", r"^(trig|trg|stim|sti\b|sti\d|status|marker|hardware_?marker|event)"),
    ("counter or clock", r"^(count|sample\b|sample_|samples$|index|packet|package|time|epoch|frame|seq|id$)"),
    ("motion sensor", r"^(acc|gyr|mag|mot\b|mot\.|motion|quat|[xyz]$|[xyz]_dir)"),
    ("auxiliary channel", r"aux|^(analog|digital|other|gsr|eda\b|resp|temp|batt|misc|photo|audio|not used|exg[1-8]$)"),
    ("common-mode sensor", r"^cm($|[\s_:-])"),
    ("amplifier's status", r"^adc[\s_](status|sequence)"),
    ("quality indicator", r"^(cq|eq|hsi)[\s_.]|quality|^(valid|interpolate|headband|raw_?cq|impedance|rssi|fwbuffer)"),
    ("band power", r"^(delta|theta|alpha|beta|gamma|pow\.|pm\.|attention|meditation)"),
)
_MOTOR = re.compile(r"(FC|C|CP|FCC|CCP)(z|[1-6])h?")
_FRONTAL = re.compile(r"(Fp|AF)(z|\d+)|F(7|8|9|10)")
_DENSE_CAP = 24  # a cap with more channels is dense
_FEWEST_MOTOR = 9  # channels, for the focus `motor` to leave the others out


def standard_name(name: str) -> str:
    """Return the 10-05 spelling of an electrode (`EEG FP2-Ref` is `Fp2`); any other name is only trimmed."""
    without_prefix = _PREFIX.sub("", name.strip().lower())
    bare = _SUFFIX.sub("", without_prefix).strip(". ")
    site = _SITE.fullmatch(bare)
    if not site:
        return name.strip()
    row, column, half_step = site.groups()
    spelled = row.upper().replace("FP", "Fp") + column + half_step
    return _OLD_NAMES.get(spelled, spelled)


def _match_key(name: str) -> str:
    """Return what all spellings of one channel have in common."""
    return standard_name(name).lower()


def is_electrode(name: str) -> bool:
    """Return whether it is a name of the 10-05 system, or a numbered one such as `ch3`."""
    key = _match_key(name)
    return bool(_SITE.fullmatch(key) or _NUMBERED.fullmatch(key))


def are_electrodes(names: Iterable[str]) -> bool:
    """Return whether these are several, distinct, and mostly names of the 10-05 system."""
    keys = [_match_key(name) for name in names]
    if len(keys) < 2 or len(set(keys)) < len(keys):
        return False
    sites = [key for key in keys if _SITE.fullmatch(key)]
    return 2 * len(sites) > len(keys)


def _repeated_rows(names: Sequence[str]) -> list[int]:
    counts = Counter(name.lower() for name in names)
    return [row for row, name in enumerate(names) if counts[name.lower()] > 1]


def unique_names(names: Sequence[str]) -> list[str]:
    """Standardise names. Those that would then coincide keep their own spelling, numbered if need be."""
    unique = [standard_name(name) or f"EEG{row + 1}" for row, name in enumerate(names)]
    for row in _repeated_rows(unique):
        unique[row] = names[row].strip()
    for row in _repeated_rows(unique):
        unique[row] = f"{unique[row]}-{row + 1}"
    return unique


def why_not_eeg(name: str) -> str | None:
    """Return what kind of channel it is, if its name shows that it is not EEG."""
    bare = _PREFIX.sub("", name.strip().lower())
    for kind, pattern in _NOT_EEG:
        if re.search(pattern, bare):
            return kind
    return None


def _describe_missing(missing: Sequence[str], present: Sequence[str]) -> str:
    return f"Missing channel {listing(missing)}. The data has {listing(present, LISTED_CHANNELS)}."


def match_channels(wanted: Sequence[str], present: Sequence[str]) -> list[int]:
    """Return the row in `present` of each wanted channel, or name those that are missing.

    The very same spelling goes before another one of the same electrode.
    """
    row_by_name = {name: row for row, name in enumerate(present)}
    row_by_key = {_match_key(name): row for row, name in enumerate(present)}
    rows = []
    missing = []
    for name in wanted:
        row = row_by_name.get(name, row_by_key.get(_match_key(name)))
        if row is None:
            missing.append(name)
        else:
            rows.append(row)
    if missing:
        raise EegdlError(_describe_missing(missing, present))
    return rows


def lacking(wanted: Sequence[str], present: Sequence[str]) -> list[str]:
    """Return the wanted channels that are not present in any spelling."""
    present_keys = {_match_key(name) for name in present}
    return [name for name in wanted if _match_key(name) not in present_keys]


def channels_to_fill(wanted: Sequence[str], present: Sequence[str], is_allowed: bool, can_fill: bool) -> list[str]:
    """Return those of a model's channels that the data lacks, or refuse the data.

    is_allowed: the user asks for them to be filled in.
    can_fill: the model knows how.
    """
    missing = lacking(wanted, present)
    if not missing or (is_allowed and can_fill and len(missing) < len(wanted)):
        return missing
    message = _describe_missing(missing, present)
    if can_fill and 2 * len(missing) < len(wanted):
        message += " --fill-missing, or in Python fill_missing=True, fills it in from the others."
    elif is_allowed and not can_fill:
        message += " --fill-missing needs a model that was trained with cleaning.fill, as new ones are."
    raise EegdlError(message)


def motor_channels(names: Sequence[str]) -> list[int]:
    """Return the rows of the electrodes over the sensorimotor cortex."""
    return [row for row, name in enumerate(names) if _MOTOR.fullmatch(standard_name(name))]


def frontal_channels(names: Sequence[str]) -> list[int]:
    """Return the rows of the electrodes nearest the eyes."""
    return [row for row, name in enumerate(names) if _FRONTAL.fullmatch(standard_name(name))]


def focused_channels(names: Sequence[str], focus: str) -> list[int]:
    """Return the rows that voters see: with the focus `motor`, only the sensorimotor ones of a dense cap."""
    motor = motor_channels(names)
    if focus == "motor" and len(names) > _DENSE_CAP and len(motor) >= _FEWEST_MOTOR:
        return motor
    return list(range(len(names)))
