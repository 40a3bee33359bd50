"""The pretrained voter puts a new linear head on the backbone of a pretrained model."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from eegdl.config.schema import Csp
from eegdl.config.training import Training
from eegdl.config.voters import Network
from eegdl.data.electrodes.channels import lacking
from eegdl.errors import EegdlError, listing, warn
from eegdl.functional.precision import at_least_float32, without_autocast
from eegdl.models.backbones.backbone import Backbone, LoadedWeights
from eegdl.models.backbones.files import find_files
from eegdl.models.backbones.signals import electrodes_of, trained_on
from eegdl.models.voting_network import Rows, Separate
from eegdl.shortage import raise_if_shortage
from eegdl.voters.inputs import InputSpec
from eegdl.voters.modules import find_module, freeze
from eegdl.voters.network import NetworkVoter
from eegdl.voters.probing import probe_batch

_LEAST_SHARE = 0.2  # of the backbone's weights: with fewer, the files are another model's
_DROPOUT = 0.5
_SANE_SPREADS = (1e-3, 1e3)  # of what a backbone is given: beyond these, the unit is wrong
_FAINTEST_EEG_UV = 0.1  # a spread above this is never too small, even for a backbone that takes millivolts
_MICROVOLTS_IN_A_VOLT = 1e6
_EYE_MOVEMENTS_BELOW_HZ = 4


def _count_features(backbone: Backbone, name: str, spec: InputSpec) -> int:
    """Return the number of the backbone's features, by trying it. So whatever it cannot take fails now."""
    trials = probe_batch((2, len(spec.channels), spec.n_samples))
    input_text = f"{len(backbone.rows)} channels and {backbone.n_samples} samples at {spec.sfreq:g} Hz"
    try:
        with torch.no_grad():
            features = backbone.eval()(trials)
    except Exception as error:
        raise_if_shortage(error, f"trying {name}")
        raise EegdlError(f"{name} fails on {input_text}: {type(error).__name__}: {error}") from error
    if not features.isfinite().all():
        raise EegdlError(f"{name} returns NaN for {input_text}. Does it need electrodes whose places are known?")
    return int(features.shape[1])


def _build_head(n_features: int, n_classes: int) -> nn.Module:
    """Return a linear head that starts at zero, so that the first steps send no random gradients into the backbone."""
    linear = nn.Linear(n_features, n_classes)
    nn.init.zeros_(linear.weight)
    nn.init.zeros_(linear.bias)
    return nn.Sequential(nn.BatchNorm1d(n_features, affine=False), nn.Dropout(_DROPOUT), linear)


class PretrainedVoter(NetworkVoter):
    """A network voter with a `backbone` between its rows and its `trunk`, which is only the head."""

    backbone: Backbone

    def __init__(self, settings: Network, spec: InputSpec, csp: Csp, seed: int) -> None:
        assert settings.pretrained is not None
        self.pretrained = settings.pretrained
        super().__init__(settings, spec, csp, seed)

    def _build_layers(self, n_fits: int) -> tuple[Rows, nn.Module]:
        name = self.settings.module
        spec = self.trunk_spec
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
        return Rows(None, 1, None), Separate([_build_head(n_features, spec.n_classes)])

    def _freeze(self) -> None:
        if self.pretrained.backbone_lr:
            freeze(self.backbone.model, self.settings.freeze)
        else:
            freeze(self.backbone.model, ["*"])

    def take_scale(self, volts: float) -> None:
        """Set the backbone's gain so that it gets `scale_uv` microvolts as 1, if that is set."""
        scale_uv = self.pretrained.scale_uv
        if not scale_uv:
            return
        microvolts = _MICROVOLTS_IN_A_VOLT * volts
        gain = microvolts / scale_uv
        lowest, highest = _SANE_SPREADS
        lowest = min(lowest, _FAINTEST_EEG_UV / scale_uv)
        if not lowest < gain < highest:
            raise EegdlError(
                f"These trials spread by {microvolts:.3g} µV, and {self.settings.module} takes {scale_uv:g} µV as 1. "
                "Give arrays in volts, and files their --unit."
            )
        self.backbone.gain.fill_(gain)

    def features(self, x: Tensor) -> Tensor:
        """Map aligned trials to the backbone's features, (trials, 1, features)."""
        with without_autocast(x.device):  # or resampling would round the signal to 16 bits
            rows = self.trunk_input(at_least_float32(x))[:, 0]
        features: Tensor = self.backbone(rows)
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

    def _take_weights(self) -> LoadedWeights:
        """Load the pretrained weights into the backbone. Raise if too few of them fit."""
        files = find_files(self.pretrained.source)
        loaded = self.backbone.take_weights(files.read_weights())
        if loaded.share < _LEAST_SHARE:
            saved = files.read_settings()
            raise EegdlError(
                f"Only {loaded.share:.0%} of {self.settings.module}'s weights are in {self.pretrained.source}: it "
                f"lacks {listing(loaded.missing, 4)}, or has them in other shapes. It holds another model, or one that "
                f"needs its own --window: it was saved for {saved.get('n_times') or 'any number of'} samples, and "
                f"yours gives {self.backbone.n_samples}."
            )
        return loaded

    def load_start(self) -> None:
        self._take_weights()

    def _describe_weights(self, loaded: LoadedWeights) -> str:
        text = f"{loaded.share:.1%} of {self.settings.module}'s weights come from {self.pretrained.source}"
        if not loaded.missing:
            return f"{text}."
        text += f"; {listing(loaded.missing, 4)} are randomly initialised."
        if not self.pretrained.backbone_lr:
            text += " In a frozen backbone they stay random: set backbone_lr above 0 to train them."
        return text

    def _describe_input(self) -> list[str]:
        """Return a sentence for each way in which the backbone's input differs from the trials."""
        sentences = []
        channels = self.spec.channels
        interpolated = lacking(electrodes_of(self.backbone.rows, channels), channels)
        if interpolated:
            sentences.append(f"Its {listing(interpolated)} are interpolated from your channels.")
        unseen = [name for name, is_used in zip(channels, self.backbone.mix.any(0), strict=True) if not is_used]
        if unseen:
            sentences.append(f"It has no place for {listing(unseen)}.")
        if trained_on(type(self.backbone.model).__name__).slots_argument and not self.pretrained.montage:
            sentences.append(
                "It knows channels by their order alone, and its files do not say which electrodes it was trained on: "
                "yours stand in for them. If you know them, name them in pretrained.montage."
            )
        n_dropped_samples = self.trunk_spec.n_samples - self.backbone.n_samples
        if n_dropped_samples > 1:
            seconds = n_dropped_samples / self.trunk_spec.sfreq
            sentences.append(f"It takes whole patches, and so not the last {seconds:.2g} s of a trial.")
        return sentences

    def check_start(self) -> None:
        """Load the weights, and tell the user which are taken and what the backbone gets to see."""
        loaded = self._take_weights()
        sentences = [
            self._describe_weights(loaded),
            *self._describe_input(),
            "If it was pretrained on a public data set, a score on that set is inflated.",
        ]
        warn(" ".join(sentences))
        lowest_hz, _ = self.spec.bands[self.bands[0]]
        if lowest_hz < _EYE_MOVEMENTS_BELOW_HZ:
            warn(f"{self.settings.module} sees slow waves, which carry eye movements: it may learn where the eyes go.")
