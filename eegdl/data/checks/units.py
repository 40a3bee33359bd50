"""Units of voltage, stated or told from a signal's size."""

_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9}
NAMES = {1e6: "MV", 1.0: "V", 1e-3: "mV", 1e-6: "µV", 1e-9: "nV"}


def volts_per_unit(unit: str) -> float | None:
    text = unit.strip().lower().removesuffix("s")
    for word, letter in (("µ", "u"), ("μ", "u"), ("micro", "u"), ("milli", "m"), ("nano", "n"), ("volt", "v")):
        text = text.replace(word, letter)
    return _VOLTS.get(text)


def is_plausible(volts: float) -> bool:
    """Whether an amplitude in 8-30 Hz could be scalp EEG, however noisy."""
    return volts == 0 or 1.2e-8 < volts < 1.6e-3


def likely_scale(amplitude: float) -> float:
    """The unit that puts an amplitude in 8-30 Hz nearest to what EEG has, between about 0.2 and 200 µV."""
    bounds = ((2e-10, 1e6), (4e-4, 1.0), (0.12, 1e-3), (2e3, 1e-6))
    return next((scale for bound, scale in bounds if amplitude < bound), 1e-9)
