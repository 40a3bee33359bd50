"""The papers' classical methods, as scikit-learn estimators."""

from eegdl.classical.bond_graph import BondGraphClassifier
from eegdl.classical.elm import ELMClassifier
from eegdl.classical.lips import draw_lip_cue

__all__ = ["BondGraphClassifier", "ELMClassifier", "draw_lip_cue"]
