"""Finds a signal's unit of voltage, from its name or from the signal's size."""

_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9}
_ABBREVIATIONS = {"µ": "u", "μ": "u", "micro": "u", "milli": "m", "nano": "n", "volt": "v"}
NAMES = {1e6: "MV", 1.0: "V", 1e-3: "mV", 1e-6: "µV", 1e-9: "nV"}  # by the volts in one unit
_SMALLEST_EEG = 1.2e-8  # volts in 8-30 Hz
_LARGEST_EEG = 1.6e-3
# The amplitude under which values are taken to be in a unit, and the volts in that unit. Larger ones are in nV.
_UNIT_BOUNDS = ((2e-10, 1e6), (4e-4, 1.0), (0.12, 1e-3), (2e3, 1e-6))


def volts_per_unit(unit: str) -> float | None:
    """Return the volts in a unit such as `uV` or `microvolts`; None if it is not V, mV, µV or nV."""
    text = unit.strip().lower().removesuffix("s")
    for word, letter in _ABBREVIATIONS.items():
        text = text.replace(word, letter)
    return _VOLTS.get(text)


def is_plausible(volts: float) -> bool:
    """Return whether an amplitude in 8-30 Hz could be scalp EEG, however noisy. That of a flat signal could."""
    return volts == 0 or _SMALLEST_EEG < volts < _LARGEST_EEG


def likely_scale(amplitude: float) -> float:
    """Return the volts per unit that put an amplitude in 8-30 Hz nearest to what EEG has, about 0.2 to 200 µV."""
    for bound, scale in _UNIT_BOUNDS:
        if amplitude < bound:
            return scale
    return _VOLTS["nv"]
