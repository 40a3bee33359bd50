"""The network voter runs any torch module, behind optional spatial filters that start from CSP."""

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
from eegdl.functional.precision import without_autocast
from eegdl.layers import FilterBank, SpatialFilter
from eegdl.models.heads import VoterLinear
from eegdl.models.voting_network import Rows, Standardise
from eegdl.training.own_hooks import check_hooks, has_own_training
from eegdl.voters.base import FitReport, Voter
from eegdl.voters.inputs import InputSpec, take_bands
from eegdl.voters.modules import build_networks, freeze, networks_in
from eegdl.voters.spatial import count_rows, fit_filters
from eegdl.voters.training_set import TrainingSet
from eegdl.voters.weight_files import load_weights

_BAND_SECONDS = 0.3  # the length of the learnable bands' kernels


def _resampling_matrix(n_samples: int, sfreq: float, new_sfreq: float) -> Tensor:
    """Return R (samples, new samples), for which x @ R is x resampled. As one matrix, resampling exports."""
    without_mean = resample(np.eye(n_samples), sfreq, new_sfreq)
    return torch.from_numpy(without_mean + np.float32(1 / n_samples))


def _moments(x: Tensor) -> Tensor:
    """Return the mean and the mean square over the samples, as (..., 2)."""
    return torch.stack([x.mean(-1), x.square().mean(-1)], -1)


class NetworkVoter(Voter):
    """Averages the probabilities of one or more copies of a network.

    `fit` only sets where the network starts; `eegdl.voters.network_training` then trains it, beside similar ones.

    spec: the shape of the aligned trials. trunk_spec: that of one copy's input, whose channels are its rows.
    rows: the layers that turn bands and channels into those rows. trunk: the copies, as one module.
    """

    resampler: Tensor | None

    def __init__(self, settings: Network, spec: InputSpec, csp: Csp, seed: int) -> None:
        super().__init__(settings.weight)
        self.settings = settings
        self.spec = spec
        self.csp = csp
        self.seed = seed
        self.unfiltered = settings.bands == "none"
        self.bands = spec.band_indices(settings.input_bands)
        if settings.learn_bands and self.unfiltered:
            raise EegdlError("learn_bands needs bands to start from, and this network's `bands` is none.")
        if settings.standardise and settings.uses_csp:
            raise EegdlError("CSP's rows have a spread of 1 already. Use standardise with `spatial: none`.")

        sfreq = settings.rate or spec.sfreq
        n_samples = spec.n_samples
        resampler = None
        if sfreq != spec.sfreq:
            resampler = _resampling_matrix(spec.n_samples, spec.sfreq, sfreq)
            n_samples = resampler.shape[1]
        self.register_buffer("resampler", resampler, persistent=False)

        self.standardise: Standardise | None = None
        if settings.standardise:
            self.standardise = Standardise(len(self.bands), len(spec.channels))

        rows_of_a_band = spec.channels
        if settings.uses_csp:
            rows_of_a_band = tuple(f"CSP{row + 1}" for row in range(count_rows(csp, spec)))
        self.trunk_spec = replace(spec, channels=rows_of_a_band * len(self.bands), n_samples=n_samples, sfreq=sfreq)
        self.rows, self.trunk = self._build_layers(n_fits=1)
        self._freeze()

    def _freeze(self) -> None:
        for network in networks_in(self.trunk):
            freeze(network, self.settings.freeze)

    def _build_layers(self, n_fits: int) -> tuple[Rows, nn.Module]:
        """Return new `rows` and a new `trunk`, wide enough for so many fits side by side."""
        settings = self.settings
        spec = self.trunk_spec
        band_edges = [self.spec.bands[band] for band in self.bands] * n_fits
        spatial = None
        if settings.uses_csp:
            filters_in_a_band = settings.copies * len(spec.channels) // len(self.bands)
            filters = torch.zeros(len(band_edges), filters_in_a_band, len(self.spec.channels))
            spatial = SpatialFilter(filters, learnable=settings.learn_spatial)
        learnable_bands = None
        if settings.learn_bands:
            learnable_bands = FilterBank(band_edges, spec.sfreq, seconds=_BAND_SECONDS, learnable=True)
        trunk = build_networks(settings.module, settings.options, spec, n_fits * settings.copies, self.seed)
        return Rows(spatial, settings.copies, learnable_bands, n_fits), trunk

    def weigh(self, n_trials: int) -> float:
        """Return share * n / (n + half_trials), for n trials: a network needs more than a linear classifier does."""
        return self.share * n_trials / max(1, n_trials + self.settings.half_trials)

    def trunk_input(self, x: Tensor) -> Tensor:
        """Map aligned trials to the rows that the networks take, (trials, copies, rows, samples)."""
        x = take_bands(x, self.bands)
        if self.standardise is not None:
            x = self.standardise(x)
        if self.resampler is not None:
            with without_autocast(x.device):  # an FFT in the network may not take 16 bits
                x = x @ self.resampler
        rows: Tensor = self.rows(x)
        return rows

    def logits(self, x: Tensor) -> Tensor:
        """Map aligned trials to each copy's logits, (trials, copies, classes)."""
        logits: Tensor = self.trunk(self.trunk_input(x))
        return logits.float()

    def forward(self, x: Tensor) -> Tensor:
        return self.logits(x).softmax(-1).mean(1)

    def fixed_part(self, settings: Training) -> Callable[[Tensor], Tensor] | None:
        """Return all that comes before `trunk`, if training cannot change its result, so that it is computed once."""
        rows_are_trained = any(weight.requires_grad for weight in self.rows.parameters())
        if rows_are_trained or settings.augmentations:
            return None
        return self.trunk_input

    @property
    def own_network(self) -> nn.Module | None:
        """The user's network, if it has a training step, optimisers or hooks of its own."""
        network = networks_in(self.trunk)[0]
        return network if has_own_training(network) else None

    def check_training(self, settings: Training) -> None:
        """Refuse a network whose own code would not all run."""
        check_hooks(networks_in(self.trunk)[0], validates=bool(settings.validation))
        if self.own_network is not None and self.settings.copies > 1:
            raise EegdlError("A network with its own training has no `copies`. Name it as several voters instead.")

    def take_scale(self, volts: float) -> None:
        """Learn how many volts a 1 in its aligned trials stands for. Only a pretrained network needs to know."""

    def check_start(self) -> None:
        """Raise or warn now of whatever `load_start` would."""
        self.load_start()

    def load_start(self) -> None:
        """Give each copy the weights in the file `start_from`, if there is one."""
        if not self.settings.start_from:
            return
        path = Path(self.settings.start_from).expanduser()
        for network in networks_in(self.trunk):
            load_weights(network, path)

    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        """Set the starting weights, the standardisation and the CSP filters. If `warm`, all stay as they are."""
        if warm:
            return FitReport()
        self.load_start()
        if self.standardise is not None:
            self.standardise.fit(take_bands(data.each(_moments), self.bands))
        if self.rows.spatial is None:
            return FitReport()
        filters, information = fit_filters(data, self.csp, self.spec, self.seed, self.settings.copies, self.bands)
        self.rows.spatial.weight.data.copy_(filters)
        return FitReport(information=information)

    def learned_bands(self) -> FitReport:
        """Report the band edges before and after training, if they are learnt."""
        bank = self.rows.bands
        if bank is None:
            return FitReport()
        return FitReport(bands={"start": bank.initial.tolist(), "learned": bank.edges.tolist()})

    @property
    def can_stack(self) -> bool:
        """Whether several fits of it can be trained as one wide network."""
        return getattr(self.trunk, "grouped", False) and self.standardise is None and not self.settings.freeze

    def widened(self, n_fits: int) -> "NetworkVoter":
        """Return an untrained voter for so many fits side by side.

        The fits' bands follow one another in its input, and so do their shares of each of its tensors.
        """
        wide = copy.copy(self)
        wide._modules = dict(self._modules)  # or the new layers would replace this voter's too
        wide.rows, wide.trunk = self._build_layers(n_fits)
        wide.bands = []
        for fit in range(n_fits):
            first_band = fit * len(self.spec.bands)
            wide.bands += [first_band + band for band in self.bands]
        for layer in wide.trunk.modules():
            if isinstance(layer, VoterLinear):
                layer.fits = n_fits
        return wide
