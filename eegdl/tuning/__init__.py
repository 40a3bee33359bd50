"""Tunes settings with Optuna. `BGASampler` works in any study."""

from eegdl.tuning.sampler import BGASampler

__all__ = ["BGASampler"]
