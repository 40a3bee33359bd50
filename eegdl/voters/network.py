"""The network voter: optional spatial filters that start from CSP, and any module, trained by Lightning."""

import copy
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from eegdl.config.schema import Csp
from eegdl.config.training import Training
from eegdl.config.voters import Network
from eegdl.data.preprocessing.resampling import resample
from eegdl.errors import EegdlError
from eegdl.layers import FilterBank, SpatialFilter
from eegdl.models.heads import VoterLinear
from eegdl.models.voting_network import Rows, Standardise
from eegdl.voters.base import FitReport, Voter
from eegdl.voters.inputs import InputSpec, take_bands
from eegdl.voters.modules import build_networks, freeze, load_weights, members
from eegdl.voters.spatial import count_rows, fit_filters
from eegdl.voters.training_set import TrainingSet

_BAND_SECONDS = 0.3  # the length of the learnable bands' kernels


class NetworkVoter(Voter):
    """`fit` sets where the network starts; `eegdl.voters.network_training` then trains it, beside its like."""

    resampler: Tensor | None

    def __init__(self, settings: Network, spec: InputSpec, csp: Csp, seed: int) -> None:
        super().__init__(settings.weight)
        self.settings = settings
        self.spec = spec
        self.csp = csp
        self.seed = seed
        self.unfiltered = settings.bands == "none"
        self.bands = spec.choose(settings.input_bands)
        if settings.learn_bands and self.unfiltered:
            raise EegdlError("learn_bands needs bands to start from, and this network's `bands` is none.")
        if settings.standardise and settings.uses_csp:
            raise EegdlError("CSP's rows have a spread of 1 already. Use standardise with `spatial: none`.")
        sfreq = settings.rate or spec.sfreq
        resampler = None
        if sfreq != spec.sfreq:  # as one matrix, which exports; `resample` leaves out the mean
            resampler = torch.from_numpy(
                resample(np.eye(spec.n_samples), spec.sfreq, sfreq) + np.float32(1 / spec.n_samples)
            )
        self.register_buffer("resampler", resampler, persistent=False)
        self.standardise = Standardise(len(self.bands), len(spec.channels)) if settings.standardise else None
        names = tuple(f"CSP{i + 1}" for i in range(count_rows(csp, spec))) if settings.uses_csp else spec.channels
        samples = spec.n_samples if resampler is None else resampler.shape[1]
        self.own_spec = replace(spec, channels=names * len(self.bands), n_samples=samples, sfreq=sfreq)
        self.rows, self.trunk = self._layers(fits=1)
        self._freeze()

    def _freeze(self) -> None:
        for network in members(self.trunk):
            freeze(network, self.settings.freeze)

    def _layers(self, fits: int) -> tuple[Rows, nn.Module]:
        settings = self.settings
        spec = self.own_spec
        edges = [self.spec.bands[band] for band in self.bands] * fits
        filters = torch.zeros(
            len(edges), settings.copies * len(spec.channels) // len(self.bands), len(self.spec.channels)
        )
        spatial = SpatialFilter(filters, learnable=settings.learn_spatial) if settings.uses_csp else None
        refine = FilterBank(edges, spec.sfreq, seconds=_BAND_SECONDS, learnable=True) if settings.learn_bands else None
        trunk = build_networks(settings.module, settings.options, spec, fits * settings.copies, self.seed)
        return Rows(spatial, settings.copies, refine, fits), trunk

    def weigh(self, n_trials: int) -> float:
        """A network needs more trials than a linear classifier does, so its weight grows with them."""
        return self.share * n_trials / max(1, n_trials + self.settings.half_trials)

    def front(self, x: Tensor) -> Tensor:
        """Aligned trials to the rows that the network takes."""
        x = take_bands(x, self.bands)
        x = x if self.standardise is None else self.standardise(x)
        rows: Tensor = self.rows(x if self.resampler is None else x @ self.resampler)
        return rows

    def logits(self, x: Tensor) -> Tensor:
        """(trials, copies, classes)."""
        logits: Tensor = self.trunk(self.front(x))
        return logits.float()

    def forward(self, x: Tensor) -> Tensor:
        return self.logits(x).softmax(-1).mean(1)

    def fixed_part(self, settings: Training) -> Callable[[Tensor], Tensor] | None:
        """What comes before `trunk`, if training cannot change its result, so that it is computed once."""
        learns = any(weight.requires_grad for weight in self.rows.parameters())
        return None if learns or settings.augmentations else self.front

    def take_scale(self, volts: float) -> None:
        """Learn how many volts a 1 in its aligned trials stands for. Only a pretrained network needs to know."""

    def check_start(self) -> None:
        """Raise or warn now of whatever `load_start` would."""
        self.load_start()

    def load_start(self) -> None:
        for network in members(self.trunk) if self.settings.start_from else []:
            load_weights(network, Path(str(self.settings.start_from)).expanduser())

    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        if warm:
            return FitReport()
        self.load_start()
        if self.standardise is not None:
            moments = data.each(lambda x: torch.stack([x.mean(-1), x.square().mean(-1)], -1))
            self.standardise.fit(take_bands(moments, self.bands))
        if self.rows.spatial is None:
            return FitReport()
        filters, information = fit_filters(data, self.csp, self.spec, self.seed, self.settings.copies, self.bands)
        self.rows.spatial.weight.data.copy_(filters)
        return FitReport(information=information)

    def learned_bands(self) -> FitReport:
        bank = self.rows.bands
        return FitReport(bands={"start": bank.initial.tolist(), "learned": bank.edges.tolist()} if bank else None)

    @property
    def can_stack(self) -> bool:
        return getattr(self.trunk, "grouped", False) and self.standardise is None and not self.settings.freeze

    def widened(self, fits: int) -> "NetworkVoter":
        """An empty voter for so many fits side by side: their bands, and each of their tensors, one after another."""
        wide = copy.copy(self)
        wide._modules = dict(self._modules)
        wide.rows, wide.trunk = self._layers(fits)
        wide.bands = [fit * len(self.spec.bands) + band for fit in range(fits) for band in self.bands]
        for layer in (layer for layer in wide.trunk.modules() if isinstance(layer, VoterLinear)):
            layer.fits = fits
        return wide
