"""The layers are plain `nn.Module`s, each usable without the rest of eegdl."""

from eegdl.layers.filterbank import FilterBank
from eegdl.layers.pooling import DeepPooling, FormulaPooling
from eegdl.layers.spatial import RegularisedCSP, SpatialFilter
from eegdl.layers.tangent import TangentSpace
from eegdl.layers.voting import SoftVote

__all__ = ["DeepPooling", "FilterBank", "FormulaPooling", "RegularisedCSP", "SoftVote", "SpatialFilter", "TangentSpace"]
