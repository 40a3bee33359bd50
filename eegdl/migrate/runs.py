"""Lets the run folders of earlier releases go on.

Formats 1 and 2 kept only the trials' fingerprints in `run.json`, and the settings as asked in `config.yaml`. A folder
that goes on is rewritten in today's format, once the stored work that those releases got wrong is taken out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

IDENTITY_FORMAT = 3  # the first that records the user's code and the model to start from
NAMES_FORMAT = 4  # the first that reads other names than BIDS's and metadata, and orders sessions by their dates


def first_format(stamp: dict[str, Any]) -> int | None:
    """Return the format in which the run began, from the content of its `run.json`; None for no run."""
    version: int | None = stamp.get("first_format", stamp.get("format"))
    return version


def has_same_trials(stored: Sequence[str | None], current: Sequence[str | None]) -> bool:
    """Return whether the fingerprints of an earlier format's run are those of the current one.

    Those formats stored the first model's trials, test trials and pool, even a pool that nothing used.
    """
    trials, test, pool = current[:3]
    return [trials, test] == list(stored[:2]) and pool in (None, stored[2])


@dataclass(frozen=True)
class Corrections:
    """The ways in which one model is trained otherwise than before format 3.

    own_data: in a comparison, it got the first model's channels, window and pool, and has others.
    pipeline_with_pool: its scikit-learn voter did not learn from the pool.
    epochs_with_pool: `training.epochs` cut its pretraining short.
    class_weights: `training.class_weights` reached only its networks.
    uneven_subjects: each fit was trained by its own number of subjects, and those differ.
    """

    own_data: bool = False
    pipeline_with_pool: bool = False
    epochs_with_pool: bool = False
    class_weights: bool = False
    uneven_subjects: bool = False

    @property
    def of_every_fit(self) -> bool:
        """Whether any applies that changes all of the model's fits, the final one included."""
        return self.own_data or self.pipeline_with_pool or self.epochs_with_pool or self.class_weights


def outdated_files(folder: Path, corrections: Sequence[Corrections]) -> Iterator[Path]:
    """Yield the stored folds and checkpoints that today's fits would not give. corrections: each model's, in order."""
    for number, changes in enumerate(corrections):
        if changes.of_every_fit or changes.uneven_subjects:
            yield from folder.glob(f"folds/**/model{number}-fold*.npy")
    if corrections[0].of_every_fit:
        yield from folder.glob("checkpoints/*.ckpt")
    elif corrections[0].uneven_subjects:  # the final fit had them all
        yield from folder.glob("checkpoints/holdout*.ckpt")


def folds_of_the_prior(folder: Path) -> list[Path]:
    """Return the folds of a calibration curve's point at 0, which before format 4 were the prior's even with a pool."""
    return list(folder.glob("folds/0/model*-fold*.npy"))
