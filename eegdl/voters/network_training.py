"""Training network voters: those of one model on the same batches, and those of several fits as one wide network."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from eegdl.config.training import Training
from eegdl.data.memory.large_arrays import allocate, release_pages
from eegdl.errors import EegdlError
from eegdl.training.batches import Batches, SideBySide
from eegdl.training.devices import free_memory
from eegdl.training.recipe import Recipe
from eegdl.training.workspace import Workspace
from eegdl.voters.base import FitReport
from eegdl.voters.network import NetworkVoter
from eegdl.voters.training_set import TrainingSet

_CPU_STEP_BYTES = 512 << 20  # of activations: beyond this, a wider network gains a CPU nothing


class Logits(nn.ModuleList):
    """The logits of all copies of several voters."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([voter.logits(x) for voter in self], 1)  # type: ignore[operator]


class _StackedLogits(Logits):
    """As (trials * fits, copies, classes), so that each row has one target."""

    fits = 1

    def forward(self, x: Tensor) -> Tensor:
        parts = [voter.logits(x).unflatten(1, (self.fits, -1)) for voter in self]  # type: ignore[operator]
        return torch.cat(parts, 2).flatten(0, 1)


@dataclass(eq=False)
class Stage:
    """One run of Lightning that a model still needs."""

    voters: list[NetworkVoter]
    sets: list[TrainingSet]
    settings: Training
    workspace: Workspace
    validation: TrainingSet | None = None
    history: list[dict[str, float]] = field(default_factory=list)

    def recipe(self) -> Recipe:
        spec = self.voters[0].spec
        counts = torch.bincount(torch.cat([data.targets for data in self.sets]), minlength=spec.n_classes)
        return Recipe(self.settings, spec.classes, counts, spec.channels * len(spec.bands), spec.sfreq)

    def batches(self, parts: Sequence[Tensor] | None = None) -> Batches:
        parts = parts or [data.x for data in self.sets]
        sets = self.sets
        x = parts[0]
        if len(parts) > 1 and all(part.device.type != "cpu" for part in parts):
            x = torch.cat(list(parts))
        elif len(parts) > 1:
            room = torch.from_numpy(allocate((sum(map(len, parts)), *x.shape[1:])))
            x = torch.cat([part.cpu() for part in parts], out=room)
        subjects = torch.cat([data.subjects * len(sets) + i for i, data in enumerate(sets)])
        return Batches(x, torch.cat([data.targets for data in sets]), subjects, self.settings, self.voters[0].seed)

    def likeness(self) -> object:
        """Equal for stages that can run as one network. Each must be what it would be alone."""
        plain = self.recipe().is_plain and self.validation is None and self.workspace == Workspace()
        if not (plain and all(voter.can_stack for voter in self.voters)):
            return self
        shape = Batches.shape(sum(len(data) for data in self.sets), self.settings)
        return repr([shape, self.settings, [(v.settings, v.own_spec, v.spec.bands, v.seed) for v in self.voters]]), (
            self.sets[0].trial_shape
        )


def split_validation(data: TrainingSet, share: float, seed: int) -> tuple[TrainingSet, TrainingSet]:
    """Hold out whole blocks, of each class alike."""
    blocks = data.blocks.unique(return_inverse=True)[1]
    generator = torch.Generator().manual_seed(seed)
    held = torch.zeros(len(blocks), dtype=torch.bool)
    for target in data.targets.unique():
        class_blocks = blocks[data.targets == target].unique()
        if len(class_blocks) < 2:
            raise EegdlError("training.validation needs at least two separate trials or blocks of each class.")
        held |= torch.isin(
            blocks,
            class_blocks[
                torch.randperm(len(class_blocks), generator=generator)[: max(1, round(share * len(class_blocks)))]
            ],
        )
    return data.take(torch.nonzero(~held)[:, 0]), data.take(torch.nonzero(held)[:, 0])


def plan(
    voters: list[NetworkVoter], data: TrainingSet, settings: Training, workspace: Workspace, warm: bool
) -> tuple[FitReport, list[Stage]]:
    """Set where these networks start, and return the stages of their training."""
    data, validation = (
        split_validation(data, settings.validation, voters[0].seed) if settings.validation else (data, None)
    )
    report = FitReport()
    stages = []
    for voter in voters:
        report |= voter.fit(data, warm)
    if data.pool is not None and settings.pretrain_steps:
        longer = settings.for_pretraining().model_copy(update={"patience": None})
        stages.append(Stage(voters, [data.pool, data], longer, workspace.named("pretraining")))
    tuning = settings.model_copy(update={"lr": settings.finetune_lr}) if warm or stages else settings
    trainable = any(weight.requires_grad for voter in voters for weight in voter.parameters())
    return report, [*stages, Stage(voters, [data], tuning, workspace, validation)] if trainable else []


def _train_alone(stage: Stage) -> None:
    from eegdl.training.trainer import Trainer

    first = stage.voters[0]
    sets = [*stage.sets, *filter(None, [stage.validation])]
    network: nn.Module = Logits(stage.voters)
    if len(stage.voters) == 1 and (fixed_part := first.fixed_part(stage.settings)):
        parts = [data.each(fixed_part, data.sessions[0].x.device) for data in sets]
        network = first.trunk
    else:
        parts = [data.x for data in sets]
    validation = (parts.pop(), stage.validation.targets) if stage.validation else None
    stage.history = Trainer(stage.recipe(), stage.workspace).fit(network, stage.batches(parts), validation)


def _tensors(voters: Sequence[nn.Module]) -> Iterator[Tensor]:
    return (tensor for voter in voters for tensor in voter.state_dict().values() if tensor.ndim)


def _train_stacked(stages: list[Stage]) -> None:
    from eegdl.training.trainer import Trainer

    first = stages[0]
    fits = len(stages)
    wide = _StackedLogits(voter.widened(fits) for voter in first.voters).to(first.sets[0].device)
    wide.fits = fits
    for whole, *parts in zip(_tensors(list(wide)), *(_tensors(stage.voters) for stage in stages), strict=True):
        whole.copy_(torch.cat(parts))
    history = Trainer(first.recipe(), first.workspace).fit(wide, SideBySide([stage.batches() for stage in stages]))
    for stage in stages:
        stage.history = history  # their mean
    for whole, *parts in zip(_tensors(list(wide)), *(_tensors(stage.voters) for stage in stages), strict=True):
        for part, trained in zip(parts, whole.chunk(fits), strict=True):
            part.copy_(trained)


def _most_at_once(stage: Stage) -> int:
    """As many as memory allows, by what a step on two trials keeps for its gradients."""
    data = stage.sets[0]
    kept = list[int]()

    def count(tensor: Tensor) -> Any:
        kept.append(tensor.numel() * tensor.element_size())
        return tensor

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        Logits(stage.voters).eval()(data.x[:2].to(data.device))
    step = sum(kept) * stage.settings.batch_size
    trials = sum(4 * part.x.numel() for part in stage.sets)
    most = free_memory(data.device) / 2 / (step + 2 * trials)
    return max(1, int(min(most, _CPU_STEP_BYTES / step if data.device.type == "cpu" else most)))


def train(stages: Sequence[Stage]) -> None:
    """Train stages of different models, at once where they are alike."""
    alike: dict[object, list[Stage]] = {}
    for stage in stages:
        alike.setdefault(stage.likeness() if len(stages) > 1 else stage, []).append(stage)
    for similar in alike.values():
        rounds = -(-len(similar) // _most_at_once(similar[0])) if len(similar) > 1 else 1
        for group in (similar[i::rounds] for i in range(rounds)):
            if len(group) > 1:
                _train_stacked(group)
            else:
                _train_alone(group[0])
            release_pages()
