"""Units of voltage, stated or told from a signal's size."""

_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9}
NAMES = {1e6: "MV", 1.0: "V", 1e-3: "mV", 1e-6: "µV", 1e-9: "nV"}


def volts_per_unit(unit: str) -> float | None:
    text = unit.strip().lower().removesuffix("s")
    for word, letter in (("µ", "u"), ("μ", "u"), ("micro", "u"), ("milli", "m"), ("nano", "n"), ("volt", "v")):
        text = text.replace(word, letter)
    return _VOLTS.get(text)


def is_plausible(volts: float) -> bool:
    """Whether a standard deviation could be scalp EEG, however noisy."""
    return volts == 0 or 3e-8 < volts < 4e-3


def likely_scale(amplitude: float) -> float:
    """The unit that puts a standard deviation nearest to what EEG has, between about 0.5 and 500 µV."""
    bounds = ((5e-10, 1e6), (1e-3, 1.0), (0.3, 1e-3), (5e3, 1e-6))
    return next((scale for bound, scale in bounds if amplitude < bound), 1e-9)
