"""The voter that starts from a pretrained model: its backbone, under a new linear head."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from eegdl.config.schema import Csp
from eegdl.config.training import Training
from eegdl.config.voters import Network
from eegdl.data.electrodes.channels import lacking
from eegdl.errors import EegdlError, listing, warn
from eegdl.models.backbones.backbone import Backbone, Taken
from eegdl.models.backbones.files import find_files
from eegdl.models.backbones.signals import electrodes_of
from eegdl.models.voting_network import Rows, Separate
from eegdl.voters.inputs import InputSpec
from eegdl.voters.modules import find_module, freeze
from eegdl.voters.network import NetworkVoter

_LEAST_SHARE = 0.2  # of the backbone's weights: with fewer, the files are another model's
_DROPOUT = 0.5
_SANE_SPREADS = (1e-3, 1e3)  # of what a backbone is given: beyond these, the unit is wrong


def _count_features(backbone: Backbone, name: str, spec: InputSpec) -> int:
    """Also fail now on whatever the backbone cannot take."""
    trials = torch.linspace(-9, 9e3, 2 * len(spec.channels) * spec.n_samples).sin().view(2, -1, spec.n_samples)
    described = f"{len(backbone.rows)} channels and {backbone.n_samples} samples at {spec.sfreq:g} Hz"
    try:
        with torch.no_grad():
            features = backbone.eval()(trials)
    except Exception as error:
        raise EegdlError(f"{name} fails on {described}: {type(error).__name__}: {error}") from error
    if not features.isfinite().all():
        raise EegdlError(f"{name} returns NaN for {described}. Does it need electrodes whose places are known?")
    return int(features.shape[1])


def _head(n_features: int, n_classes: int) -> nn.Module:
    """It starts at zero, so that the first steps send no random gradients into the backbone."""
    linear = nn.Linear(n_features, n_classes)
    nn.init.zeros_(linear.weight)
    nn.init.zeros_(linear.bias)
    return nn.Sequential(nn.BatchNorm1d(n_features, affine=False), nn.Dropout(_DROPOUT), linear)


class PretrainedVoter(NetworkVoter):
    """Its `trunk` is the head."""

    backbone: Backbone

    def __init__(self, settings: Network, spec: InputSpec, csp: Csp, seed: int) -> None:
        assert settings.pretrained is not None
        self.pretrained = settings.pretrained
        super().__init__(settings, spec, csp, seed)

    def _layers(self, fits: int) -> tuple[Rows, nn.Module]:
        name = self.settings.module
        spec = self.own_spec
        if len(self.bands) > 1:
            raise EegdlError(f"A pretrained {name} takes one band, not {len(self.bands)}. Set its `bands` to first.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.backbone = Backbone(
                find_module(name),
                (self.pretrained.settings or {}) | self.settings.options,
                self.pretrained.montage,
                spec.channels,
                spec.n_samples,
                spec.sfreq,
                self.pretrained.backbone_lr,
            )
            n_features = _count_features(self.backbone, name, spec)
        return Rows(None, 1, None), Separate([_head(n_features, spec.n_classes)])

    def _freeze(self) -> None:
        freeze(self.backbone.model, self.settings.freeze if self.pretrained.backbone_lr else ["*"])

    def take_scale(self, volts: float) -> None:
        scale_uv = self.pretrained.scale_uv
        if not scale_uv:
            return
        gain = 1e6 * volts / scale_uv
        if not _SANE_SPREADS[0] < gain < _SANE_SPREADS[1]:
            raise EegdlError(
                f"These trials spread by {1e6 * volts:.3g} µV, and {self.settings.module} takes {scale_uv:g} µV as 1. "
                "Give arrays in volts, and files their --unit."
            )
        self.backbone.gain.fill_(gain)

    def features(self, x: Tensor) -> Tensor:
        """Aligned trials to (trials, 1, features)."""
        features: Tensor = self.backbone(self.front(x)[:, 0])
        return features[:, None]

    def logits(self, x: Tensor) -> Tensor:
        logits: Tensor = self.trunk(self.features(x))
        return logits.float()

    def fixed_part(self, settings: Training) -> Callable[[Tensor], Tensor] | None:
        trials_change = settings.augment or settings.augmentations
        if self.pretrained.backbone_lr or trials_change:
            return None
        self.backbone.eval()
        return self.features

    def _take_weights(self) -> Taken:
        files = find_files(self.pretrained.source)
        taken = self.backbone.take_weights(files.read_weights())
        if taken.share < _LEAST_SHARE:
            saved = files.read_settings()
            raise EegdlError(
                f"Only {taken.share:.0%} of {self.settings.module}'s weights are in {self.pretrained.source}: it lacks "
                f"{listing(taken.fresh, 4)}, or has them in other shapes. It holds another model, or one that needs "
                f"its own --window: it was saved for {saved.get('n_times') or 'any number of'} samples, and yours "
                f"gives {self.backbone.n_samples}."
            )
        return taken

    def load_start(self) -> None:
        self._take_weights()

    def check_start(self) -> None:
        """Say what is taken, and what the backbone gets to see."""
        taken = self._take_weights()
        channels = self.spec.channels
        electrodes = electrodes_of(self.backbone.rows, channels)
        message = f"{taken.share:.1%} of {self.settings.module}'s weights come from {self.pretrained.source}"
        message += f"; {listing(taken.fresh, 4)} start afresh." if taken.fresh else "."
        if taken.fresh and not self.pretrained.backbone_lr:
            message += " In a frozen backbone they stay random: set backbone_lr above 0 to train them."
        if interpolated := lacking(electrodes, channels):
            message += f" Its {listing(interpolated)} are interpolated from your channels."
        if unseen := [name for name, used in zip(channels, self.backbone.mix.any(0), strict=True) if not used]:
            message += f" It has no place for {listing(unseen)}."
        if (cut := self.own_spec.n_samples - self.backbone.n_samples) > 1:
            message += f" It takes whole patches, and so not the last {cut / self.own_spec.sfreq:.2g} s of a trial."
        warn(f"{message} If it was pretrained on a public data set, a score on that set is inflated.")
        if self.spec.bands[self.bands[0]][0] < 4:
            warn(f"{self.settings.module} sees slow waves, which carry eye movements: it may learn where the eyes go.")
