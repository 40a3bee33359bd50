"""Holds the advice after a run, with the one next step that follows from it."""

from enum import Enum
from typing import NamedTuple


class NextStep(Enum):
    """Each value completes "Next:" on the last screen. The terminal then gives its command."""

    RECORD_MORE = "record another session"
    CHANGE_CLASSES = "record with other classes, such as one hand against the feet"
    TRAIN = "train a model on these recordings"
    TRAIN_COMMANDS = "train a model that gives commands without cues"
    PRACTISE = "practise again with the new model"
    CONTROL = "steer an application with the new model"


class Outlook(NamedTuple):
    advice: str
    next_step: NextStep
