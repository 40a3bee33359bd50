"""Describes what one model does to the signal before its voters: cutting, cleaning, filters and alignment."""

import math
from collections.abc import Iterator

from eegdl.cleaning.cleaned import Cleaned
from eegdl.config.schema import Config
from eegdl.data.preprocessing.nuisance import lines_outside
from eegdl.data.trials import Trials
from eegdl.decoder.selection import check_selection
from eegdl.experiment.experiment import Entry, Experiment
from eegdl.experiment.methods.phrases import counted, in_hertz, joined, names, percent
from eegdl.voters.inputs import InputSpec

_MOST_NAMED_CHANNELS = 24
_SEARCHES = {
    "ga": "a genetic algorithm",
    "pso": "particle swarm optimisation",
    "qga": "a quantum genetic algorithm",
}


def search_name(optimizer: str) -> str:
    return _SEARCHES.get(optimizer, "a variant of the Bond Graph Algorithm (@naebi2021)")


def _channels(channels: tuple[str, ...], noun: str) -> str:
    if len(channels) > _MOST_NAMED_CHANNELS:
        return counted(len(channels), noun)
    return f"{counted(len(channels), noun)} ({names(channels)})"


def _cutting(config: Config, trials: Trials) -> str:
    start, stop = trials.window
    signal = f"{_channels(trials.channels, 'channel')} at {trials.sfreq:g} Hz"
    if config.commands:
        return f"Windows of {stop - start:.3g} s, with {signal}, were labelled as a command or as idle."
    return f"A trial spanned {round(start, 2):g} to {round(stop, 2):g} s from its cue, with {signal}."


def _cleaning(config: Config, cleaned: Cleaned, has_test_data: bool) -> Iterator[str]:
    """Yield the rules, with what they find in all the data at once. Test data that are apart are not counted."""
    unit = "window" if config.commands else "trial"
    total = counted(len(cleaned.is_kept), f"training {unit}" if has_test_data else unit)
    rules = config.cleaning
    if config.reject_uv:
        yield f"{unit.title()}s of over {config.reject_uv:g} µV from peak to peak were left out of training."
    if rules.fill:
        n_filled = int((cleaned.is_kept & cleaned.states.any(1)).sum())
        yield (
            f"Failed electrodes, up to {percent(rules.fill)} of all, were filled in from the others ({n_filled:,} of "
            f"{total})."
        )
    n_left_out = int((~cleaned.is_kept).sum())
    faults = [f"over {rules.outlier:g} times the usual amplitude"] if rules.outlier else []
    if n_left_out > cleaned.is_huge.sum():
        faults.append("a signal that had failed beyond repair")
    if faults:
        yield f"{unit.title()}s with {' or with '.join(faults)} were left out of training ({n_left_out:,} of {total})."
    if cleaned.is_of_low_rank.any():
        yield "Spatial directions that were without signal in only some of the data were filled with noise."


def _filters(config: Config, trials: Trials, spec: InputSpec) -> Iterator[str]:
    filters = config.filterbank
    lines = lines_outside(tuple(config.cleaning.mains), filters.bands, trials.shape[2], trials.sfreq)
    lines = tuple(sorted({*lines, config.notch})) if config.notch else lines
    removed = ["The offset", f"drift below {config.removed_sway:g} Hz" if config.removed_sway else "linear drift"]
    if lines:
        removed.append(f"mains hum ({joined(f'{line:g}' for line in lines)} Hz)")
    yield f"{joined(removed)} were projected out of each channel."
    if config.reference == "average":
        yield "The channels were re-referenced to their common average."
    if all(getattr(voter, "bands", None) == "none" for voter in config.voters.values()):
        yield "No band-pass filter was applied."
        return
    sentence = f"The signal was filtered to {in_hertz(filters.bands)} by windowed-sinc FIR filters"
    sentence += f" of {filters.seconds:g} s"
    if spec.sfreq < trials.sfreq:
        sentence += f", and decimated to {spec.sfreq:.4g} Hz"
    yield f"{sentence}."
    if any(len(group) > 1 for group in filters.groups):
        yield f"The bands were added up into {counted(len(filters.groups), 'combination signal')} (@naebi2023)."


def _alignment(config: Config) -> Iterator[str]:
    mode = config.align.mode
    shrinkage = config.align.shrinkage
    statistic = "power" if shrinkage == 1 else "covariance"
    if mode == "none":
        done = "scaled" if shrinkage == 1 else "whitened"
        yield f"Sessions were not aligned: all data were {done} by the training data's mean {statistic}."
        return
    if shrinkage == 1:
        yield "Each session's training data were scaled by their mean power."
    else:
        yield (
            "Each session's training data were aligned by whitening each band with its mean covariance (shrinkage "
            f"{shrinkage:g}), a variant of Euclidean alignment (@he2020; see also @zanini2018)."
        )
    if mode == "online":
        yield (
            f"In testing, the mean {statistic} started from that of the training data and followed the session so "
            "far, without labels and without later data."
        )
    else:
        yield (
            f"In testing, the mean {statistic} was estimated from all of a session's test data at once, without "
            "labels, which is not possible live."
        )


def _selection(config: Config, trials: Trials) -> str:
    select = config.select
    chosen = {"electrode": select.channels, "band": select.bands}
    amounts = joined(counted(count, noun) for noun, count in chosen.items() if count)
    n_choices = math.prod(math.comb(n_available, n_kept) for n_available, n_kept in check_selection(config, trials))
    way = search_name(select.optimizer)
    if n_choices <= select.members * select.generations:
        way = "trying all choices"
    return (
        f"Each fit chose {amounts} by {way}, for the least leave-one-out error of a tangent-space classifier "
        "(@barachant2012) on its training data."
    )


def describe_preprocessing(experiment: Experiment, entry: Entry, cleaned: Cleaned, spec: InputSpec) -> Iterator[str]:
    """Yield the sentences. spec: what the voters get."""
    config = entry.spec.config
    trials = cleaned.trials
    yield _cutting(config, trials)
    yield from _cleaning(config, cleaned, has_test_data=entry.task.test is not None)
    yield from _filters(config, trials, spec)
    yield from _alignment(config)
    selects = config.select.channels or config.select.bands
    if selects and experiment.init is None:  # a saved model keeps its electrodes and bands
        yield _selection(config, trials)
    if config.electrodes:
        yield f"Decoding used {_channels(spec.channels, 'electrode')}; any that was not recorded was interpolated."
    elif len(spec.channels) < len(trials.channels) and not config.select.channels:
        yield f"Only {_channels(spec.channels, 'sensorimotor channel')} were passed on for classification."
