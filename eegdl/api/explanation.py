"""Provides `Explanation`, which says what a model uses: which electrodes, frequencies and times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from eegdl.data.labels.trial_labels import in_label_type
from eegdl.data.trials import Trials
from eegdl.decoder import signal_parts
from eegdl.decoder.model import Model
from eegdl.decoder.sensitivity import Explainer, Sensitivity
from eegdl.errors import listing, warn

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_TRIALS = 1000
_MOST_PREDICTIONS = 20_000  # of scaled trials, by the voters without a gradient
_FEWEST_SCALED_TRIALS = 8
_HZ_ABOVE_THE_BANDS = 15
_LEAST_SPREAD = 1e-6  # of log odds
_ELECTRODES_IN_WORDS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """What a model uses, as `Decoder.explain` returns it. Printing it gives a summary.

    A signed value is the slope of a class's log odds against the log amplitude of a part of the signal, in the mean
    over the trials. At -2, a tenth less amplitude there raises the log odds by about 0.2. Importances start at 0.
    This is sensitivity, not a source: a model also weighs electrodes that only cancel noise.

    Attributes
    ----------
    electrodes : pandas.Series
        The size of the slopes at each of the model's channels, by name.
    frequencies : pandas.Series
        The size of the slopes at each frequency, by Hz.
    times : pandas.Series
        How much of the log odds' spread over the trials comes from each stretch of time, by its middle in seconds
        after the cue, or into a window that slides.
    signed_electrodes, signed_frequencies, signed_times : pandas.DataFrame
        Signed values with those indices, and a column for each class. The last two scale all electrodes at once.
    signed_bands : pandas.DataFrame
        Signed values by band and electrode, which the scalp maps show.
    n_trials : int
        How many trials were explained.
    voters : tuple of str
        The voters that were explained together.
    without_gradient : tuple of str
        Those of them that were given scaled trials to predict, as they have no gradient.
    is_cued : bool
        Whether `times` count from a cue.

    Examples
    --------
    >>> import eegdl
    >>> trials = eegdl.simulate(60, depth=0.8)
    >>> explanation = eegdl.Decoder("tangent-space").fit(trials[:45]).explain(trials[45:])
    >>> explanation.signed_electrodes.idxmin().to_dict()
    {'left': 'C4', 'right': 'C3'}
    """

    electrodes: "pd.Series"
    frequencies: "pd.Series"
    times: "pd.Series"
    signed_electrodes: "pd.DataFrame"
    signed_frequencies: "pd.DataFrame"
    signed_times: "pd.DataFrame"
    signed_bands: "pd.DataFrame"
    n_trials: int
    voters: tuple[str, ...]
    without_gradient: tuple[str, ...]
    is_cued: bool

    @property
    def _time_unit(self) -> str:
        return "after the cue" if self.is_cued else "into the window"

    def __repr__(self) -> str:
        who = "the vote of" if len(self.voters) > 1 else "the voter"
        lines = [f"Explained {who} {listing(self.voters)} on {self.n_trials} trial(s)."]
        if self.without_gradient:
            lines.append(f"With no gradient for {listing(self.without_gradient)}, each part was scaled and predicted.")
        if not self.electrodes.any():
            return "\n".join([*lines, "No change of amplitude moves the answers."])
        shares = (self.electrodes / self.electrodes.sum()).nlargest(_ELECTRODES_IN_WORDS)
        lines += [
            f"Electrodes   {listing(f'{name} {share:.0%}' for name, share in shares.items())}",
            f"Frequencies  {_around_the_peak(self.frequencies, 'Hz')}",
            f"Times        {_around_the_peak(self.times, 's')} ({self._time_unit})",
        ]
        lines += [f"For {name}: {_strongest_slopes(slopes)}" for name, slopes in self.signed_bands.items()]
        lines.append("This is sensitivity, not a source: a model also weighs electrodes that only cancel noise.")
        return "\n".join(lines)

    def figures(self) -> dict[str, "Figure"]:
        """Draw it.

        Returns
        -------
        dict of matplotlib.figure.Figure
            `"importance"` by electrode, frequency and time, and `"maps"` of the signed values by band. They are not
            shown, and pyplot does not keep them.
        """
        from eegdl.report.model_plots import plot_importance, plot_sensitivity

        channels = self.electrodes.index.tolist()
        bands = self.signed_bands.index.unique("band").tolist()
        maps = {name: values.to_numpy().reshape(len(bands), -1) for name, values in self.signed_bands.items()}
        return {
            "importance": plot_importance(self.electrodes, self.frequencies, self.times, f"Seconds {self._time_unit}"),
            "maps": plot_sensitivity({"channels": channels, "bands": bands, "classes": maps}),
        }


def _around_the_peak(importances: "pd.Series", unit: str) -> str:
    """Say where importances peak, and between which points they reach half of that."""
    peak = f"most at {importances.idxmax():.3g} {unit}"
    strong = importances.index[importances >= importances.max() / 2]
    if len(strong) == 1:
        return peak
    return f"{strong[0]:.3g} to {strong[-1]:.3g} {unit}, {peak}"


def _strongest_slopes(slopes: "pd.Series") -> str:
    """Say at which band and electrode less amplitude speaks most for a class, and at which more does."""
    phrases = []
    for direction, strengths in (("less", -slopes), ("more", slopes)):
        band, electrode = strengths.idxmax()
        if strengths.max() > 0:
            phrases.append(f"{direction} {band} at {electrode} ({slopes[band, electrode]:+.2f})")
    return listing(phrases)


def _squared_slopes(sensitivity: Sensitivity) -> np.ndarray:
    """Return (channels, parts): the square of the typical slope, in the mean over the classes.

    Trials are averaged before squaring, so that their noise cancels. Those of each predicted class are averaged apart:
    where a model reads a wave's sign, the same part speaks for one class in some trials and against it in others.
    """
    predicted = sensitivity.log_odds.argmax(1)
    groups = [sensitivity.slopes[predicted == k] for k in np.unique(predicted)]
    squares = np.average([group.mean(0) ** 2 for group in groups], 0, weights=list(map(len, groups)))
    return np.asarray(squares.mean(0))


def _importance_of_times(sensitivity: Sensitivity, n_stretches: int) -> np.ndarray:
    """Return (stretches,): how much of the log odds' standard deviation over the trials comes from each.

    A slope alone would mislead here. It grows with a stretch's power, and so is least just where a rhythm drops.
    So each trial's log odds are divided among the stretches, and each stretch's term is set against their sum:

        importance = covariance(term, log odds) / standard deviation(log odds)

    Where a model reads power, a term is the mean slope times the trial's log amplitude. Where it reads the wave itself,
    a term is the trial's own slope. The reading that accounts for more is taken.
    """
    slopes, log_amplitudes, log_odds = sensitivity
    deviations = log_odds - log_odds.mean(0)
    scores = deviations / np.maximum(log_odds.std(0), _LEAST_SPREAD) / deviations.size
    by_power = np.einsum("kcp,ncp,nk->p", slopes.mean(0), log_amplitudes, scores, optimize=True)
    by_wave = np.einsum("nkcp,nk->p", slopes, scores)
    importances = max(by_power, by_wave, key=np.sum).reshape(-1, n_stretches).sum(0).clip(min=0)
    if not importances.any():  # as of a single trial, whose log odds have no spread
        return np.asarray(np.sqrt(_squared_slopes(sensitivity).reshape(-1, n_stretches).sum(0)))
    return np.asarray(importances)


def explain(
    model: Model,
    trial_sets: Sequence[Trials],
    name: str | None,
    align: str | None,
    fill_missing: bool,
    start: float | None = None,
) -> Explanation:
    """Explain the vote, or the voter `name`. start: in seconds after the cue, if the model's window was moved."""
    import pandas as pd

    signal = model.info.signal
    explainer = Explainer(model, name, trial_sets, align, fill_missing, _MOST_TRIALS)
    lowest, highest = explainer.hertz
    band_names, bands = signal_parts.by_band(signal, lowest, highest)
    hertz, frequencies = signal_parts.by_frequency(signal, highest + _HZ_ABOVE_THE_BANDS)
    seconds, stretches = signal_parts.by_time(signal, bands)
    if explainer.scaled:
        regions = signal_parts.regions(signal.channels)
        n_parts = len(signal.channels) * len(bands) + len(regions) * (len(frequencies) + len(stretches))
        n_trials = max(_FEWEST_SCALED_TRIALS, _MOST_PREDICTIONS // (n_parts * explainer.predictions_per_part()))
        (by_band,) = explainer.measure([bands], n_trials)
        by_frequency, by_time = explainer.measure([frequencies, stretches], n_trials, regions)
    else:
        by_band, by_frequency, by_time = explainer.measure([bands, frequencies, stretches])
    if not by_band.slopes.any():
        warn("No change of amplitude moves this model's answers to these trials, so every importance is 0.")

    is_cued = model.info.commands is None and all(trials.novelty == 1 for trials in trial_sets)
    if is_cued:
        seconds += signal.window[0] if start is None else start
    electrode_index = pd.Index(signal.channels, name="electrode")
    frequency_index = pd.Index(hertz, name="hertz")
    time_index = pd.Index(seconds.round(3), name="seconds")
    band_index = pd.MultiIndex.from_product([band_names, signal.channels], names=["band", "electrode"])
    classes = in_label_type(signal.classes, model.info.label_type)

    def importances(values: np.ndarray, index: pd.Index) -> pd.Series:
        return pd.Series(values, index, name="importance")

    def signed(slopes: np.ndarray, index: pd.Index) -> pd.DataFrame:
        """Average slopes (trials, classes, ..., index) over the trials, and sum them over the axes between."""
        return pd.DataFrame(slopes.mean(0).reshape(len(classes), -1, len(index)).sum(1).T, index, classes)

    band_slopes = by_band.slopes.swapaxes(2, 3)  # (trials, classes, bands, channels)
    return Explanation(
        electrodes=importances(np.sqrt(_squared_slopes(by_band).sum(1)), electrode_index),
        frequencies=importances(np.sqrt(_squared_slopes(by_frequency).sum(0)), frequency_index),
        times=importances(_importance_of_times(by_time, len(seconds)), time_index),
        signed_electrodes=signed(band_slopes, electrode_index),
        signed_frequencies=signed(by_frequency.slopes, frequency_index),
        signed_times=signed(by_time.slopes, time_index),
        signed_bands=signed(band_slopes, band_index),
        n_trials=len(band_slopes),
        voters=tuple(explainer.voters),
        without_gradient=tuple(explainer.without_gradient),
        is_cued=is_cued,
    )
