"""Ask-and-tell minimisers over a box: the Bond Graph Algorithm and its rivals. They know nothing of EEG."""

from eegdl.optimize.base import Optimizer
from eegdl.optimize.bga import BGA
from eegdl.optimize.rivals import GA, PSO, QGA

__all__ = ["BGA", "GA", "PSO", "QGA", "Optimizer"]
