"""The network voter: spatial filters that start from CSP, and networks trained by Lightning."""

from typing import Any

import torch
from torch import Tensor, nn

from eegdl.data.cache import allocate
from eegdl.decoder.config import Config, Network
from eegdl.decoder.voters.base import Layout, Lesson, Voter, in_chunks, take_bands
from eegdl.decoder.voters.spatial import count_rows, fit_filters
from eegdl.errors import EegdlError, suggestion
from eegdl.layers import FilterBank, SoftVote, SpatialFilter
from eegdl.models.braindecode import braindecode_model
from eegdl.models.formula_net import FormulaNet
from eegdl.models.heads import LogEnergy
from eegdl.models.recurrent import RecurrentNet
from eegdl.models.scs_cnn import SCSCNN
from eegdl.models.voting_network import Rows, Separate, Unfiltered
from eegdl.training.batches import Batches
from eegdl.training.settings import Training
from eegdl.training.workspace import Workspace

_NAMES = ("scs-cnn", "log-power", "formula-net", "lstm", "lstm-cnn", "braindecode:NAME")


def _trunk(config: Config, net: Network, rows: int, layout: Layout) -> nn.Module:
    """Build the networks that map (trials, voters, rows, samples) to logits (trials, voters, classes)."""
    shape = rows, layout.n_samples, layout.n_classes
    shared: dict[str, Any] = {"voters": net.voters, "dropout": net.dropout}
    if net.name == "scs-cnn":
        return SCSCNN(*shape, width=net.width, blocks=net.blocks, **shared)
    if net.name == "log-power":
        return LogEnergy(*shape, segments=net.segments, **shared)
    if net.name == "formula-net":
        return FormulaNet(*shape, segments=net.segments, seed=config.seed, **(config.formula.model_dump() | shared))
    if net.name in ("lstm", "lstm-cnn"):
        sizes: dict[str, Any] = {"hidden": 8 * net.width, "convolve": net.name == "lstm-cnn", "dropout": net.dropout}
        return Separate([RecurrentNet(rows, layout.n_classes, **sizes) for _ in range(net.voters)])
    if net.name.startswith("braindecode:"):
        arguments = layout.channels * (rows // len(layout.channels)), *shape[1:], layout.sfreq, net.options
        return Separate([braindecode_model(net.name[12:], *arguments) for _ in range(net.voters)])
    raise EegdlError(f"Unknown network '{net.name}'. {suggestion(net.name, _NAMES)}")


class Branch(nn.Module):
    """One kind of network on its bands: aligned trials to logits (trials, voters, classes)."""

    def __init__(self, config: Config, net: Network, layout: Layout) -> None:
        super().__init__()
        self.net, self.bands = net, layout.choose(net.bands)
        bands = [layout.bands[band] for band in self.bands]
        rows = len(layout.channels)
        self.rows: nn.Module = Unfiltered()
        if not net.name.startswith("braindecode:"):
            rows = count_rows(config.csp, layout)
            filters = torch.zeros(len(bands), net.voters * rows, len(layout.channels))
            refine = FilterBank(bands, layout.sfreq, seconds=0.3, learnable=True) if net.learn_bands else None
            self.rows = Rows(SpatialFilter(filters, learnable=net.learn_spatial), net.voters, refine)
        self.trunk = _trunk(config, net, len(bands) * rows, layout)

    def front(self, x: Tensor) -> Tensor:
        rows: Tensor = self.rows(take_bands(x, self.bands))
        return rows

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.trunk(self.front(x))
        return logits


class Branches(nn.ModuleList):
    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([branch(x).float() for branch in self], 1)


class NetworkVoter(Voter):
    def __init__(self, config: Config, layout: Layout) -> None:
        super().__init__()
        self.config, self.layout = config, layout
        self.members = [Branch(config, net, layout) for net in config.networks]
        self.branches = Branches(self.members)
        self.vote = SoftVote([1.0] * sum(net.voters for net in config.networks))

    def weigh(self, n_trials: int) -> float:
        """A network needs more trials than a linear classifier does, so its say grows with them."""
        nets = self.config.networks
        shares = [
            net.weight * n_trials / (n_trials + net.half_trials) / net.voters for net in nets for _ in range(net.voters)
        ]
        self.vote = SoftVote(shares)
        return sum(shares)

    def forward(self, x: Tensor) -> Tensor:
        probabilities: Tensor = self.vote(self.branches(x).softmax(-1))
        return probabilities

    def _train(self, lessons: list[Lesson], settings: Training, workspace: Workspace) -> list[dict[str, float]]:
        from eegdl.training.loop import train_network

        parts, first = [lesson.x for lesson in lessons], self.members[0]
        network: nn.Module = self.branches
        if len(self.members) == 1 and not any(weight.requires_grad for weight in first.rows.parameters()):
            parts, network = [in_chunks(first.front, part) for part in parts], first.trunk  # frozen, so computed once
        x = parts[0]
        if len(parts) > 1:
            x = torch.cat(parts, out=torch.from_numpy(allocate((sum(map(len, parts)), *x.shape[1:]))))
        subjects = torch.cat([lesson.subjects * len(lessons) + i for i, lesson in enumerate(lessons)])
        batches = Batches(x, torch.cat([lesson.targets for lesson in lessons]), subjects, settings, self.config.seed)
        return train_network(network, batches, self.layout.n_classes, workspace)

    def fit(self, lesson: Lesson, workspace: Workspace, warm: bool) -> dict[str, Any]:
        config, settings, found = self.config, self.config.training, dict[str, Any]()
        filtered = [(branch.net, branch.rows) for branch in self.members if isinstance(branch.rows, Rows)]
        for net, rows in [] if warm else filtered:
            filters, found["information"] = fit_filters(
                lesson, config.csp, self.layout, config.seed, net.voters, net.bands
            )
            rows.spatial.weight.data.copy_(filters)
        if lesson.pool is not None and settings.pretrain_steps:
            longer = settings.model_copy(update={"steps": settings.pretrain_steps})
            self._train([lesson.pool, lesson], longer, workspace.pretraining())
            warm = True
        if warm:
            settings = settings.model_copy(update={"lr": settings.finetune_lr})
        found["history"] = self._train([lesson], settings, workspace)
        for bank in (rows.bands for _, rows in filtered if rows.bands is not None):
            found["bands"] = {"start": bank.initial.tolist(), "learned": bank.edges.tolist()}
        return found
