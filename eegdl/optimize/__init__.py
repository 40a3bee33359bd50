"""Minimise over a box by ask and tell, with the Bond Graph Algorithm or its rivals. They know nothing of EEG."""

from eegdl.optimize.base import Optimizer
from eegdl.optimize.bga import BGA
from eegdl.optimize.rivals import GA, PSO, QGA

__all__ = ["BGA", "GA", "PSO", "QGA", "Optimizer"]
