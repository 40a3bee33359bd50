"""Channel names: one spelling for each electrode, and what a name says about its place and kind."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from eegdl.errors import EegdlError, listing

_SITE = re.compile(r"(fp|af|fc|ft|cp|tp|po|aff|ffc|fft|fcc|ftt|ccp|ttp|cpp|tpp|ppo|poo|[fctpoian])(z|\d\d?)(h?)")
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_PREFIX = re.compile(r"^(eeg|raw)[\s_.:-]*")
_SUFFIX = re.compile(r"([\s_:-]+(ref|le|re|ar|avg|car|a1|a2|m1|m2)|\s*[(\[].*[)\]])$")
_NOT_EEG = (
    ("eye channel", r"eog|^(eye|loc$|roc$)"),
    ("muscle or heart channel", r"emg|ecg|ekg|^(ppg|pulse|heart)"),
    ("trigger channel", r"^(trig|trg|stim|sti\b|sti\d|status|marker|event)"),
    ("counter or clock", r"^(count|sample\b|sample_|samples$|index|packet|package|time|epoch|frame|seq|id$)"),
    ("motion sensor", r"^(acc|gyr|mag|mot\b|mot\.|motion|quat|[xyz]$|[xyz]_dir)"),
    ("auxiliary channel", r"aux|^(analog|digital|other|gsr|eda\b|resp|temp|batt|misc|photo|audio|not used|exg[1-8]$)"),
    ("common-mode sensor", r"^cm($|[\s_:-])"),
    ("amplifier's status", r"^adc[\s_](status|sequence)"),
    ("quality indicator", r"^(cq|eq|hsi)[\s_.]|quality|^(valid|interpolated|headband|raw_?cq|impedance|rssi|fwbuffer)"),
    ("band power", r"^(delta|theta|alpha|beta|gamma|pow\.|pm\.|attention|meditation)"),
)
_MOTOR = re.compile(r"(FC|C|CP|FCC|CCP)(z|[1-6])h?")
_FRONTAL = re.compile(r"(Fp|AF)(z|\d+)|F(7|8|9|10)")
_DENSE_CAP = 24  # channels
_FEWEST_MOTOR = 9


def standard_name(name: str) -> str:
    """Return the 10-05 spelling of an electrode (`EEG FP2-Ref` is `Fp2`); any other name is only trimmed."""
    bare = _SUFFIX.sub("", _PREFIX.sub("", name.strip().lower())).strip(". ")
    site = _SITE.fullmatch(bare)
    if not site:
        return name.strip()
    spelled = site[1].upper().replace("FP", "Fp") + site[2] + site[3]
    return _OLD_NAMES.get(spelled, spelled)


def is_electrode(name: str) -> bool:
    """Whether it is a name of the 10-05 system, or a numbered one such as `ch3`."""
    bare = standard_name(name).lower()
    return bool(_SITE.fullmatch(bare) or re.fullmatch(r"(eeg|exg|e|ch|chan|channel|electrode)[\w .]*?\d+", bare))


def are_electrodes(names: Iterable[str]) -> bool:
    """Whether these are distinct, and mostly names of the 10-05 system."""
    spelled = [standard_name(name).lower() for name in names]
    return len(set(spelled)) == len(spelled) > 1 and 2 * sum(bool(_SITE.fullmatch(n)) for n in spelled) > len(spelled)


def unique_names(names: Sequence[str]) -> list[str]:
    """Standardise names. Those that would then coincide keep their own spelling, numbered if need be."""
    standard = [standard_name(name) or f"EEG{i + 1}" for i, name in enumerate(names)]
    counts = Counter(name.lower() for name in standard)
    spelled = [new if counts[new.lower()] == 1 else old.strip() for new, old in zip(standard, names, strict=True)]
    counts = Counter(name.lower() for name in spelled)
    return [name if counts[name.lower()] == 1 else f"{name}-{i + 1}" for i, name in enumerate(spelled)]


def why_not_eeg(name: str) -> str | None:
    """Say what a channel is, if its name shows that it is not EEG."""
    bare = _PREFIX.sub("", name.strip().lower())
    return next((kind for kind, pattern in _NOT_EEG if re.search(pattern, bare)), None)


def match_channels(wanted: Sequence[str], present: Sequence[str]) -> list[int]:
    """Return the row in `present` of each wanted channel, or name those that are missing."""
    rows = {standard_name(name).lower(): i for i, name in enumerate(present)}
    exact = {name: i for i, name in enumerate(present)}
    found = [exact.get(name, rows.get(standard_name(name).lower(), -1)) for name in wanted]
    if missing := [name for name, row in zip(wanted, found, strict=True) if row < 0]:
        raise EegdlError(f"Missing channel {listing(missing)}. The data has {listing(present, 70)}.")
    return found


def lacking(wanted: Sequence[str], present: Sequence[str]) -> list[str]:
    known = {standard_name(name).lower() for name in present}
    return [name for name in wanted if standard_name(name).lower() not in known]


def channels_to_fill(wanted: Sequence[str], present: Sequence[str], is_allowed: bool, can_fill: bool) -> list[str]:
    """Return those of a model's channels that the data lacks, or refuse the data.

    is_allowed: the user asks for them to be filled in. can_fill: the model knows how.
    """
    missing = lacking(wanted, present)
    if not missing or (is_allowed and can_fill and len(missing) < len(wanted)):
        return missing
    way_out = ""
    if can_fill and 2 * len(missing) < len(wanted):
        way_out = " --fill-missing, or in Python fill_missing=True, fills it in from the others."
    elif is_allowed and not can_fill:
        way_out = " --fill-missing needs a model that was trained with cleaning.fill, as new ones are."
    raise EegdlError(f"Missing channel {listing(missing)}. The data has {listing(present, 70)}.{way_out}")


def motor_channels(names: Sequence[str]) -> list[int]:
    """Return the rows of the electrodes over the sensorimotor cortex."""
    return [i for i, name in enumerate(names) if _MOTOR.fullmatch(standard_name(name))]


def frontal_channels(names: Sequence[str]) -> list[int]:
    """Return the rows of the electrodes nearest the eyes."""
    return [i for i, name in enumerate(names) if _FRONTAL.fullmatch(standard_name(name))]


def focused_channels(names: Sequence[str], focus: str) -> list[int]:
    """The rows that voters see: with the focus `motor`, only the sensorimotor ones of a dense cap."""
    motor = motor_channels(names)
    if focus == "motor" and len(names) > _DENSE_CAP and len(motor) >= _FEWEST_MOTOR:
        return motor
    return list(range(len(names)))
