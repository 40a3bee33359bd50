"""Defines the whole decoder as one torch module, from raw trials to probabilities."""

import math
from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor, nn

from eegdl.config.schema import Config, Csp
from eegdl.config.voters import AnyVoter, Part
from eegdl.data.electrodes.channels import focused_channels, match_channels
from eegdl.data.electrodes.positions import interpolation
from eegdl.data.preprocessing.nuisance import lines_outside, nuisance_basis
from eegdl.data.signal import Signal
from eegdl.errors import EegdlError
from eegdl.layers import FilterBank, SoftVote
from eegdl.voters.base import Voter
from eegdl.voters.inputs import Cut, InputSpec

_FEWEST_SAMPLES = 8
_PREPROCESSING_SETTINGS = {"reference", "notch", "cleaning", "focus", "electrodes", "filterbank"}


def _nuisance(config: Config, signal: Signal) -> Tensor:
    """Return an orthonormal basis (samples, components) of the sway and hum that are taken out of each trial."""
    mains = lines_outside(tuple(config.cleaning.mains), config.filterbank.bands, signal.n_samples, signal.sfreq)
    if config.notch:
        mains = tuple(dict.fromkeys([*mains, config.notch]))
    return torch.tensor(nuisance_basis(signal.n_samples, signal.sfreq, config.removed_sway, mains))


class Preprocessor(nn.Module):
    """Scales trials, takes out sway and hum, re-references and filters them, and applies their alignment.

    nuisance: (samples, components), what is projected out of each channel.
    rows: the indices of the channels in focus.
    mix: (electrodes, channels), which gives the rows instead if the setting `electrodes` names them.
    spec, unfiltered_spec: the shape of aligned trials, with and without the filter bank.
    """

    nuisance: Tensor
    rows: Tensor
    mix: Tensor | None

    def __init__(self, config: Config, signal: Signal) -> None:
        super().__init__()
        filters = config.filterbank
        channels = signal.channels
        if config.notch and config.notch >= signal.sfreq / 2:
            raise EegdlError(
                f"The notch at {config.notch:g} Hz is above the Nyquist frequency, {signal.sfreq / 2:g} Hz."
            )
        if config.reference == "average" and len(channels) < 2:
            raise EegdlError("A common average over one channel leaves nothing. Use --set reference=none.")

        # `description` holds all that its output depends on, but for the gain.
        settings = config.model_dump(include=_PREPROCESSING_SETTINGS)
        self.description = repr((settings, channels, signal.sfreq, signal.n_samples))
        self.gain = 1 / signal.amplitude
        self.average = config.reference == "average"
        stride = filters.stride(signal.sfreq)
        self.bank = FilterBank(filters.bands, signal.sfreq, seconds=filters.seconds, stride=stride, sums=filters.groups)
        n_samples = math.ceil(signal.n_samples / stride)
        if n_samples < _FEWEST_SAMPLES:
            raise EegdlError(f"Trials of {signal.n_samples / signal.sfreq:g} s are too short. Give a longer --window.")

        rows = focused_channels(channels, config.focus)
        self.register_buffer("nuisance", _nuisance(config, signal), persistent=False)
        self.register_buffer("rows", torch.tensor(rows))
        names = tuple(channels[row] for row in rows)
        mix = None
        if config.electrodes:
            names = tuple(config.electrodes)
            mix = torch.from_numpy(interpolation(config.electrodes, channels))
        self.register_buffer("mix", mix)

        self.spec = InputSpec(filters.spans, names, n_samples, signal.sfreq / stride, signal.classes)
        whole_spectrum = [(0.0, signal.sfreq / 2)]
        self.unfiltered_spec = replace(self.spec, bands=whole_spectrum, n_samples=signal.n_samples, sfreq=signal.sfreq)

    def clean(self, eeg: Tensor) -> Tensor:
        """Scale and re-reference trials (trials, channels, samples) in volts.

        The `nuisance` basis N is projected out: x becomes x - x N N'.
        """
        x = (eeg - eeg[..., :1]) * self.gain  # an offset of tens of mV goes first, while float32 still holds the signal
        x = x - x @ self.nuisance @ self.nuisance.t()
        if self.average:
            x = x - x.mean(1, keepdim=True)
        return x

    def filter(self, eeg: Tensor) -> tuple[Tensor, Tensor]:
        """Map trials (trials, channels, samples) in volts to two tensors (trials, bands, channels, samples).

        The first is the filter bank's output, and the second the cleaned signal before it, as one band.
        """
        clean = self.clean(eeg)
        return self.bank(clean), clean[:, None]

    def align(self, x: Tensor, whiteners: Tensor) -> Tensor:
        """Whiten with all channels, and keep the rows in focus: (trials, bands, rows, samples).

        x: either output of `filter`. whiteners: ([trials,] bands, channels, channels).
        """
        if x.shape[1] == 1:  # the unfiltered signal takes the first band's
            whiteners = whiteners[..., :1, :, :]
        if self.mix is None:
            return whiteners.index_select(-2, self.rows) @ x
        return self.mix @ whiteners @ x


def _cut_for(name: str, sees: Part, spec: InputSpec, window: tuple[float, float]) -> Cut:
    """Turn the setting `sees` of the voter `name` into indices. window: the trials' span, in seconds after the cue."""
    samples = None
    if sees.window:
        start = round((sees.window[0] - window[0]) * spec.sfreq)
        stop = round((sees.window[1] - window[0]) * spec.sfreq)
        if start < 0 or stop > spec.n_samples + 1 or stop - start < _FEWEST_SAMPLES:
            raise EegdlError(
                f"voters.{name}.sees.window, {sees.window[0]:g} to {sees.window[1]:g} s, is too short or lies outside "
                f"the trials, which span {window[0]:g} to {window[1]:g} s. Check --window."
            )
        samples = (start, min(stop, spec.n_samples))
    rows = None
    if sees.channels:
        rows = match_channels(sees.channels, spec.channels)
    return Cut(sees.bands, rows, samples)


def _build_voter(name: str, config: Config, preprocessor: Preprocessor, window: tuple[float, float]) -> Voter:
    """Build the voter `name` for the part of the trials that it sees."""
    settings = config.voters[name]
    sees = settings.sees or Part()
    spec = preprocessor.spec
    if getattr(settings, "bands", None) == "none":
        sees = sees.model_copy(update={"bands": None})
        spec = preprocessor.unfiltered_spec
    cut = _cut_for(name, sees, spec, window)
    voter = _of_kind(settings, cut.output_spec(spec), config.csp_of(settings), config.seed)
    voter.cut = cut
    return voter


def _of_kind(settings: AnyVoter, spec: InputSpec, csp: Csp, seed: int) -> Voter:
    """Build a voter of the class that its settings ask for."""
    match settings.kind:  # each is imported when needed, as some bring scikit-learn
        case "covariance":
            from eegdl.voters.covariance import CovarianceVoter

            return CovarianceVoter(settings, spec)
        case "network" if settings.pretrained:
            from eegdl.voters.pretrained import PretrainedVoter

            return PretrainedVoter(settings, spec, csp, seed)
        case "network":
            from eegdl.voters.network import NetworkVoter

            return NetworkVoter(settings, spec, csp, seed)
        case "classical":
            from eegdl.voters.classical import ClassicalVoter

            return ClassicalVoter(settings, spec, csp, seed)
        case "sklearn":
            from eegdl.voters.sklearn import SklearnVoter

            return SklearnVoter(settings, spec)
        case "prior":
            from eegdl.voters.prior import PriorVoter

            return PriorVoter(settings, spec)


class Ensemble(nn.Module):
    """Holds the preprocessor, the voters by name, and one vote. The voters' order decides what a seed gives.

    `voters` registers the voters with torch, and `members` holds the same ones with their type.
    """

    def __init__(self, config: Config, signal: Signal) -> None:
        super().__init__()
        self.preprocessor = Preprocessor(config, signal)
        for name in config.voters:
            if hasattr(nn.ModuleDict(), name):
                raise EegdlError(f"A voter cannot be named '{name}', as torch uses that name. Choose another.")
        self.members = {name: _build_voter(name, config, self.preprocessor, signal.window) for name in config.voters}
        self.voters = nn.ModuleDict(self.members)
        self.vote = SoftVote([1.0] * len(self.members))

    @property
    def device(self) -> torch.device:
        return self.preprocessor.rows.device

    @property
    def own_networks(self) -> dict[str, nn.Module]:
        """The users' networks that have training code of their own, by their voters' names."""
        networks = {name: getattr(voter, "own_network", None) for name, voter in self.members.items()}
        return {name: network for name, network in networks.items() if network is not None}

    def remove(self, names: Collection[str]) -> None:
        """Take voters out before the fit, which weighs those that are left."""
        for name in names:
            del self.members[name]
            del self.voters[name]

    def weigh(self, n_trials: int, n_later: int = 0) -> None:
        """Set the voters' weights in the vote, after a fit on `n_trials`. If all would be 0, they count alike.

        n_later: trials that came after the fit, of which only some voters learn. The others' weights fade, by the
        factor n_trials / (n_trials + n_later).
        """
        n_total = n_trials + n_later
        weights = []
        for voter in self.members.values():
            if voter.updates:
                weights.append(voter.weigh(n_total))
            else:
                weights.append(voter.weigh(n_trials) * (n_trials / n_total))
        if not any(weights):
            weights = [1.0] * len(weights)
        self.vote = SoftVote(weights).to(self.device)

    def decide(self, banded: Tensor, unfiltered: Tensor, alignment: Tensor) -> Tensor:
        """Map the two outputs of `Preprocessor.filter`, and whiteners, to probabilities (trials, classes)."""
        voters = self.members.values()
        if any(not voter.unfiltered for voter in voters):
            banded = self.preprocessor.align(banded, alignment)
        if any(voter.unfiltered for voter in voters):
            unfiltered = self.preprocessor.align(unfiltered, alignment)
        votes = []
        for voter in voters:
            aligned = unfiltered if voter.unfiltered else banded
            votes.append(voter(voter.cut(aligned)))
        probabilities: Tensor = self.vote(torch.stack(votes, 1))
        return probabilities

    def forward(self, eeg: Tensor, alignment: Tensor) -> Tensor:
        """Map trials in volts, and whiteners, to probabilities (trials, classes).

        eeg: (trials, channels, samples). alignment: ([trials,] bands, channels, channels).
        """
        return self.decide(*self.preprocessor.filter(eeg), alignment)
