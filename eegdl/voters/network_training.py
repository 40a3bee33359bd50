"""Trains network voters: those of one model on the same batches, and those of several fits as one wide network."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from eegdl.config.training import Training
from eegdl.config.voters import BUILT_IN
from eegdl.data.memory.large_arrays import allocate, release_pages
from eegdl.errors import EegdlError, listing, warn
from eegdl.training.batches import Batches, SideBySide
from eegdl.training.devices import free_memory
from eegdl.training.memory import network_memory_advice
from eegdl.training.own_batches import Examples, OwnBatches
from eegdl.training.recipe import Recipe
from eegdl.training.workspace import Workspace
from eegdl.usercode import is_code, without_mark
from eegdl.voters.base import FitReport
from eegdl.voters.network import NetworkVoter
from eegdl.voters.probing import collected_warnings
from eegdl.voters.training_set import FLOAT32_BYTES, TrainingSet

_CPU_STEP_BYTES = 512 << 20  # of activations: beyond this, a wider network gains a CPU nothing


class Logits(nn.ModuleList):
    """Gives the logits of all copies of several voters, (trials, copies, classes)."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([voter.logits(x) for voter in self], 1)  # type: ignore[operator]


class _StackedLogits(Logits):
    """Gives the logits of widened voters as (trials * fits, copies, classes), so that each row has one target."""

    n_fits = 1

    def forward(self, x: Tensor) -> Tensor:
        by_fit = [voter.logits(x).unflatten(1, (self.n_fits, -1)) for voter in self]  # type: ignore[operator]
        return torch.cat(by_fit, 2).flatten(0, 1)


def _concatenate(inputs: Sequence[Tensor]) -> Tensor:
    """Join sets of trials: on their device if none is on the host, and otherwise in the host's memory or on disk."""
    if len(inputs) == 1:
        return inputs[0]
    if all(x.device.type != "cpu" for x in inputs):
        return torch.cat(list(inputs))
    n_trials = sum(len(x) for x in inputs)
    joined = torch.from_numpy(allocate((n_trials, *inputs[0].shape[1:])))
    return torch.cat([x.cpu() for x in inputs], out=joined)


@dataclass(eq=False)
class Stage:
    """One run of Lightning that a model still needs.

    voters: they learn from the same batches.
    sets: the training trials, after the pool if this stage pretrains.
    history: a row for each epoch, once it is trained.
    """

    voters: list[NetworkVoter]
    sets: list[TrainingSet]
    settings: Training
    workspace: Workspace
    validation: TrainingSet | None = None
    history: list[dict[str, float]] = field(default_factory=list)

    def _targets(self) -> Tensor:
        return torch.cat([data.targets for data in self.sets])

    def recipe(self) -> Recipe:
        spec = self.voters[0].spec
        counts = torch.bincount(self._targets(), minlength=spec.n_classes)
        return Recipe(self.settings, spec.classes, counts, spec.channels * len(spec.bands), spec.sfreq)

    def batches(self, inputs: Sequence[Tensor] | None = None) -> Batches:
        """Return the batches of all sets. inputs: a tensor for each set, to take in place of its aligned trials."""
        x = _concatenate(inputs or [data.x for data in self.sets])
        # Each set numbers its own subjects, so they are renumbered to differ between sets.
        subjects = torch.cat([data.subjects * len(self.sets) + index for index, data in enumerate(self.sets)])
        return Batches(x, self._targets(), subjects, self.settings, self.voters[0].seed)

    def stacking_key(self) -> Hashable:
        """Return a key that is equal for stages that can run as one network, each as it would alone."""
        is_usual = self.recipe().is_usual and self.validation is None and self.workspace == Workspace()
        if not is_usual or not all(voter.can_stack for voter in self.voters):
            return self  # equal to no other
        n_trials = sum(len(data) for data in self.sets)
        epoch_shape = Batches.shape(n_trials, self.settings)
        networks = [(voter.settings, voter.trunk_spec, voter.spec.bands, voter.seed) for voter in self.voters]
        return repr([epoch_shape, self.settings, networks, self.sets[0].trial_shape])


def split_validation(data: TrainingSet, share: float, seed: int) -> tuple[TrainingSet, TrainingSet]:
    """Return the training and the validation trials. A `share` of each class's blocks is held out, one at least."""
    _, blocks = data.blocks.unique(return_inverse=True)
    generator = torch.Generator().manual_seed(seed)
    is_held_out = torch.zeros(len(blocks), dtype=torch.bool)
    for target in data.targets.unique():
        class_blocks = blocks[data.targets == target].unique()
        if len(class_blocks) < 2:
            raise EegdlError("training.validation needs at least two separate trials or blocks of each class.")
        n_held_out = max(1, round(share * len(class_blocks)))
        order = torch.randperm(len(class_blocks), generator=generator)
        is_held_out |= torch.isin(blocks, class_blocks[order[:n_held_out]])
    training = data.take(torch.nonzero(~is_held_out)[:, 0])
    validation = data.take(torch.nonzero(is_held_out)[:, 0])
    return training, validation


def _is_trainable(voter: NetworkVoter) -> bool:
    return any(weight.requires_grad for weight in voter.parameters())


def plan(
    voters: list[NetworkVoter], data: TrainingSet, settings: Training, workspace: Workspace, warm: bool
) -> tuple[FitReport, list[Stage]]:
    """Set where these networks start, and return the stages of their training: none if all weights are frozen."""
    validation = None
    if settings.validation:
        data, validation = split_validation(data, settings.validation, voters[0].seed)
    report = FitReport()
    for voter in voters:
        report |= voter.fit(data, warm)
    if not any(_is_trainable(voter) for voter in voters):
        return report, []

    stages = []
    if data.pool is not None and settings.pretrain_steps:
        pretraining = settings.for_pretraining().model_copy(update={"patience": None})
        stages.append(Stage(voters, [data.pool, data], pretraining, workspace.named("pretraining")))
    fine_tunes = warm or bool(stages)
    if fine_tunes:
        settings = settings.model_copy(update={"lr": settings.finetune_lr})
    stages.append(Stage(voters, [data], settings, workspace, validation))
    return report, stages


def _examples(sets: Sequence[TrainingSet]) -> Examples:
    origins = torch.cat([data.origins for data in sets if data.origins is not None])
    return Examples(_concatenate([data.x for data in sets]), torch.cat([data.targets for data in sets]), *origins.T)


def _train_by_its_own_code(stage: Stage, own: nn.Module) -> None:
    from eegdl.training import trainer
    from eegdl.training.own_module import OwnModule

    (voter,) = stage.voters
    unlabelled = stage.sets[-1].unlabelled
    batches = OwnBatches(_examples(stage.sets), unlabelled.x if unlabelled else None, stage.settings, voter.seed)
    validation = None if stage.validation is None else _examples([stage.validation])
    recipe = stage.recipe()

    def prepare(x: Tensor) -> Tensor:
        return voter.trunk_input(x)[:, 0]

    module = OwnModule(Logits([voter]), own, prepare, batches, recipe, trainer.count_epochs(batches), validation)
    stage.history = trainer.Trainer(recipe, stage.workspace).fit_module(module)


def _train_alone(stage: Stage) -> None:
    """Train one stage. If only a single voter's trunk learns, all that comes before it is computed once."""
    from eegdl.training.trainer import Trainer

    sets = list(stage.sets)
    if stage.validation is not None:
        sets.append(stage.validation)
    fixed_part = None
    if len(stage.voters) == 1:
        fixed_part = stage.voters[0].fixed_part(stage.settings)

    network: nn.Module
    if fixed_part is None:
        network = Logits(stage.voters)
        inputs = [data.x for data in sets]
    else:
        network = stage.voters[0].trunk
        inputs = [data.each(fixed_part, data.sessions[0].x.device) for data in sets]

    validation = None
    if stage.validation is not None:
        validation = (inputs.pop(), stage.validation.targets)
    trainer = Trainer(stage.recipe(), stage.workspace)
    stage.history = trainer.fit(network, stage.batches(inputs), validation)


def _stackable_tensors(voters: Sequence[nn.Module]) -> Iterator[Tensor]:
    """Yield the voters' weights and buffers, except for scalars, which have no axis to be stacked on."""
    for voter in voters:
        for tensor in voter.state_dict().values():
            if tensor.ndim:
                yield tensor


def _paired_tensors(wide: _StackedLogits, stages: list[Stage]) -> Iterator[tuple[Tensor, tuple[Tensor, ...]]]:
    """Yield each tensor of the wide network, with the same tensor of each stage."""
    of_the_stages = zip(*(_stackable_tensors(stage.voters) for stage in stages), strict=True)
    return zip(_stackable_tensors(list(wide)), of_the_stages, strict=True)


def _train_stacked(stages: list[Stage]) -> None:
    """Copy the stages' weights into one wide network, train that, and copy them back."""
    from eegdl.training.trainer import Trainer

    first = stages[0]
    n_fits = len(stages)
    wide = _StackedLogits(voter.widened(n_fits) for voter in first.voters).to(first.sets[0].device)
    wide.n_fits = n_fits
    for wide_tensor, stage_tensors in _paired_tensors(wide, stages):
        wide_tensor.copy_(torch.cat(stage_tensors))

    trainer = Trainer(first.recipe(), first.workspace)
    mean_history = trainer.fit(wide, SideBySide([stage.batches() for stage in stages]))

    for stage in stages:
        stage.history = mean_history
    for wide_tensor, stage_tensors in _paired_tensors(wide, stages):
        for tensor, trained in zip(stage_tensors, wide_tensor.chunk(n_fits), strict=True):
            tensor.copy_(trained)


def _bytes_kept_for_gradients(voters: list[NetworkVoter], x: Tensor) -> int:
    """Return the bytes that a forward pass on `x` saves for the backward pass."""
    sizes = []

    def note_size(tensor: Tensor) -> Tensor:
        sizes.append(tensor.numel() * tensor.element_size())
        return tensor

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(note_size, lambda tensor: tensor):
        Logits(voters).eval()(x)
    return sum(sizes)


def _most_at_once(stage: Stage) -> int:
    """Return how many stages like this one fit in half the free memory, by what a step on two trials keeps."""
    data = stage.sets[0]
    two_trials = data.x[:2].to(data.device)
    step_bytes = _bytes_kept_for_gradients(stage.voters, two_trials) * stage.settings.batch_size
    trial_bytes = sum(FLOAT32_BYTES * each_set.x.numel() for each_set in stage.sets)
    most = free_memory(data.device) / 2 / (step_bytes + 2 * trial_bytes)
    if data.device.type == "cpu":
        most = min(most, _CPU_STEP_BYTES / step_bytes)
    return max(1, int(most))


def _groups_to_stack(stages: Sequence[Stage]) -> Iterator[list[Stage]]:
    """Yield groups of stages that are alike and fit in memory together.

    The free memory is measured only when a kind of stage has its turn.
    """
    if len(stages) == 1:
        yield list(stages)
        return
    by_key: dict[Hashable, list[Stage]] = {}
    for stage in stages:
        by_key.setdefault(stage.stacking_key(), []).append(stage)
    for alike in by_key.values():
        n_groups = 1
        if len(alike) > 1:
            n_groups = math.ceil(len(alike) / _most_at_once(alike[0]))
        for first in range(n_groups):
            yield alike[first::n_groups]


def _train_group(group: list[Stage]) -> None:
    own = group[0].voters[0].own_network
    if len(group) > 1:
        _train_stacked(group)
    elif own is not None:
        _train_by_its_own_code(group[0], own)
    else:
        _train_alone(group[0])


def _pass_on(messages: Sequence[str], stage: Stage) -> None:
    """Give the user what was warned of in training, each once, unless only eegdl's own code ran."""
    settings = stage.settings
    networks = [voter.settings.module for voter in stage.voters if voter.settings.module not in BUILT_IN]
    parts = [part.name for part in (settings.loss, settings.optimizer, settings.schedule) if is_code(part.name)]
    names = [*networks, *parts, *(augmentation.name for augmentation in settings.augmentations)]
    told = {message for voter in stage.voters for message in getattr(voter.trunk, "building_warnings", ())}
    for message in dict.fromkeys(messages) if names else ():
        if message not in told:
            warn(f"In training, {listing(map(without_mark, names))} warns: {message}")


@network_memory_advice()
def train(stages: Sequence[Stage]) -> None:
    """Train stages of different models, at once where they are alike."""
    for group in _groups_to_stack(stages):
        messages: list[str] = []
        with collected_warnings(messages):
            _train_group(group)
        _pass_on(messages, group[0])
        release_pages()
