"""The whole decoder as one module: raw trials in, probabilities out."""

import torch
from torch import Tensor, nn

from eegdl.data.channels import motor_channels
from eegdl.decoder.config import Config
from eegdl.decoder.signal import Signal
from eegdl.decoder.voters.base import Layout, Voter
from eegdl.errors import EegdlError
from eegdl.functional.filters import nuisance_basis
from eegdl.layers import FilterBank, SoftVote

_DENSE_CAP, _FEWEST_MOTOR, _FEWEST_SAMPLES = 24, 9, 8


class FrontEnd(nn.Module):
    """Scale, detrend, re-reference and filter: (trials, channels, samples) to (trials, bands, channels, samples)."""

    nuisance: Tensor
    rows: Tensor

    def __init__(self, config: Config, signal: Signal) -> None:
        super().__init__()
        filters, channels = config.filterbank, signal.channels
        if config.notch and config.notch >= signal.sfreq / 2:
            raise EegdlError(
                f"The notch at {config.notch:g} Hz is above the Nyquist frequency, {signal.sfreq / 2:g} Hz."
            )
        if config.reference == "average" and len(channels) < 2:
            raise EegdlError("A common average over one channel leaves nothing. Use --set reference=none.")
        self.gain, self.average = 1 / signal.amplitude, config.reference == "average"
        stride = filters.stride(signal.sfreq)
        self.bank = FilterBank(filters.bands, signal.sfreq, seconds=filters.seconds, stride=stride, sums=filters.groups)
        samples = -(-signal.n_samples // stride)
        if samples < _FEWEST_SAMPLES:
            raise EegdlError(f"Trials of {signal.n_samples / signal.sfreq:g} s are too short. Give a longer --window.")
        motor = motor_channels(channels)
        focused = config.focus == "motor" and len(channels) > _DENSE_CAP and len(motor) >= _FEWEST_MOTOR
        rows = motor if focused else list(range(len(channels)))
        self.register_buffer("nuisance", nuisance_basis(signal.n_samples, signal.sfreq, config.notch), persistent=False)
        self.register_buffer("rows", torch.tensor(rows))
        names = tuple(channels[row] for row in rows)
        self.layout = Layout(filters.spans, names, samples, signal.sfreq / stride, len(signal.classes))

    def clean(self, eeg: Tensor) -> Tensor:
        x = (eeg - eeg[..., :1]) * self.gain  # an offset of tens of mV goes first, while float32 still holds the signal
        x = x - x @ self.nuisance @ self.nuisance.mT
        return x - x.mean(1, keepdim=True) if self.average else x

    def forward(self, eeg: Tensor) -> Tensor:
        banded: Tensor = self.bank(self.clean(eeg))
        return banded

    def align(self, banded: Tensor, whiteners: Tensor) -> Tensor:
        """Whiten with all channels, and keep the rows in focus."""
        return whiteners.index_select(-2, self.rows) @ banded


def _voters(config: Config, layout: Layout) -> dict[str, Voter]:
    """The network comes last, so that its checkpoints hold the other voters fitted."""
    voters: dict[str, Voter] = {}
    if config.covariance:
        from eegdl.decoder.voters.covariance import CovarianceVoter

        voters["covariance"] = CovarianceVoter(config.covariance, layout)
    if config.classical:
        from eegdl.decoder.voters.classical import ClassicalVoter

        voters["classical"] = ClassicalVoter(config, config.classical, layout)
    if config.networks:
        from eegdl.decoder.voters.network import NetworkVoter

        voters["network"] = NetworkVoter(config, layout)
    return voters


class Pipeline(nn.Module):
    """Filter bank, alignment, voters and the vote."""

    def __init__(self, config: Config, signal: Signal) -> None:
        super().__init__()
        self.front = FrontEnd(config, signal)
        self.members = _voters(config, self.front.layout)
        self.voters = nn.ModuleDict(self.members)
        self.vote = SoftVote([1.0] * len(self.members))

    def weigh(self, n_trials: int) -> None:
        self.vote = SoftVote([voter.weigh(n_trials) for voter in self.members.values()])

    def forward(self, eeg: Tensor, alignment: Tensor) -> Tensor:
        """Trials in volts and whiteners ([trials,] bands, channels, channels) to probabilities (trials, classes)."""
        aligned = self.front.align(self.front(eeg), alignment)
        probabilities: Tensor = self.vote(torch.stack([voter(aligned) for voter in self.voters.values()], 1))
        return probabilities
