"""The whole decoder as one module: raw trials in, probabilities out."""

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
_PREPROCESSING = {"reference", "notch", "cleaning", "focus", "electrodes", "filterbank"}


def _nuisance(config: Config, signal: Signal) -> Tensor:
    mains = lines_outside(tuple(config.cleaning.mains), config.filterbank.bands, signal.n_samples, signal.sfreq)
    if config.notch:
        mains = tuple(dict.fromkeys([*mains, config.notch]))
    return torch.tensor(nuisance_basis(signal.n_samples, signal.sfreq, config.removed_sway, mains))


class Preprocessor(nn.Module):
    """Scale, take out sway and hum, re-reference and filter.

    (trials, channels, samples) to (trials, bands, channels, samples).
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
        # All that its output depends on, but for the gain.
        self.description = repr((config.model_dump(include=_PREPROCESSING), channels, signal.sfreq, signal.n_samples))
        self.gain = 1 / signal.amplitude
        self.average = config.reference == "average"
        stride = filters.stride(signal.sfreq)
        self.bank = FilterBank(filters.bands, signal.sfreq, seconds=filters.seconds, stride=stride, sums=filters.groups)
        samples = -(-signal.n_samples // stride)
        if samples < _FEWEST_SAMPLES:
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
        self.spec = InputSpec(filters.spans, names, samples, signal.sfreq / stride, signal.classes)
        whole = [(0.0, signal.sfreq / 2)]
        self.unfiltered_spec = replace(self.spec, bands=whole, n_samples=signal.n_samples, sfreq=signal.sfreq)

    def clean(self, eeg: Tensor) -> Tensor:
        x = (eeg - eeg[..., :1]) * self.gain  # an offset of tens of mV goes first, while float32 still holds the signal
        x = x - x @ self.nuisance @ self.nuisance.t()
        return x - x.mean(1, keepdim=True) if self.average else x

    def filter(self, eeg: Tensor) -> tuple[Tensor, Tensor]:
        """The bands, and the signal before the filter bank as one band."""
        clean = self.clean(eeg)
        return self.bank(clean), clean[:, None]

    def align(self, x: Tensor, whiteners: Tensor) -> Tensor:
        """Whiten with all channels, and keep the rows in focus. The unfiltered signal takes the first band's."""
        whiteners = whiteners if x.shape[1] > 1 else whiteners[..., :1, :, :]
        return (whiteners.index_select(-2, self.rows) if self.mix is None else self.mix @ whiteners) @ x


def _cut(name: str, part: Part, spec: InputSpec, window: tuple[float, float]) -> Cut:
    samples = None
    if part.window:
        first, last = (round((time - window[0]) * spec.sfreq) for time in part.window)
        if first < 0 or last > spec.n_samples + 1 or last - first < _FEWEST_SAMPLES:
            raise EegdlError(
                f"voters.{name}.sees.window, {part.window[0]:g} to {part.window[1]:g} s, is too short or lies outside "
                f"the trials, which span {window[0]:g} to {window[1]:g} s. Check --window."
            )
        samples = first, min(last, spec.n_samples)
    return Cut(part.bands, match_channels(part.channels, spec.channels) if part.channels else None, samples)


def _voter(name: str, config: Config, preprocessor: Preprocessor, window: tuple[float, float]) -> Voter:
    settings = config.voters[name]
    part = settings.sees or Part()
    spec = preprocessor.spec
    if getattr(settings, "bands", None) == "none":
        part = part.model_copy(update={"bands": None})
        spec = preprocessor.unfiltered_spec
    cut = _cut(name, part, spec, window)
    voter = _of_kind(settings, cut.of(spec), config.csp_of(settings), config.seed)
    voter.cut = cut
    return voter


def _of_kind(settings: AnyVoter, spec: InputSpec, csp: Csp, seed: int) -> Voter:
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
    """Preprocessor, alignment, voters by name, and one vote. The voters' order decides what a seed gives."""

    def __init__(self, config: Config, signal: Signal) -> None:
        super().__init__()
        self.preprocessor = Preprocessor(config, signal)
        if taken := [name for name in config.voters if hasattr(nn.ModuleDict(), name)]:
            raise EegdlError(f"A voter cannot be named '{taken[0]}', as torch uses that name. Choose another.")
        self.members = {name: _voter(name, config, self.preprocessor, signal.window) for name in config.voters}
        self.voters = nn.ModuleDict(self.members)
        self.vote = SoftVote([1.0] * len(self.members))

    @property
    def device(self) -> torch.device:
        return self.preprocessor.rows.device

    def remove(self, names: Collection[str]) -> None:
        """Take voters out before the fit, which weighs those that are left."""
        for name in names:
            del self.members[name]
            del self.voters[name]

    def weigh(self, n_trials: int, n_later: int = 0) -> None:
        """n_later: trials that came after the fit, of which only some voters learn. The others' weights fade."""
        total = n_trials + n_later
        shares = [
            v.weigh(total) if v.updates else v.weigh(n_trials) * (n_trials / total) for v in self.members.values()
        ]
        self.vote = SoftVote(shares if any(shares) else [1.0] * len(shares)).to(self.device)

    def decide(self, banded: Tensor, unfiltered: Tensor, alignment: Tensor) -> Tensor:
        kinds = {voter.unfiltered for voter in self.members.values()}
        inputs = {kind: self.preprocessor.align(unfiltered if kind else banded, alignment) for kind in sorted(kinds)}
        votes = [voter(voter.cut(inputs[voter.unfiltered])) for voter in self.members.values()]
        probabilities: Tensor = self.vote(torch.stack(votes, 1))
        return probabilities

    def forward(self, eeg: Tensor, alignment: Tensor) -> Tensor:
        """Trials in volts and whiteners ([trials,] bands, channels, channels) to probabilities (trials, classes)."""
        return self.decide(*self.preprocessor.filter(eeg), alignment)
