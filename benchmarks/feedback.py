"""Real people's first 120 trials, replayed through the loop of `eegdl record` on a simulated clock.

python -m benchmarks.feedback [--tasks peterson] [--seed N]

The cues come in the recorded order, in runs of 40, and each plays its trial. Nobody reacts to the feedback.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
import torch

from benchmarks.simulated_time import SimulatedClock, Unseen, record_at_once
from benchmarks.tasks import data_folder
from eegdl.live.clock import LiveClock
from eegdl.live.plan import ModelPlan
from eegdl.live.protocol import Protocol, Timing
from eegdl.live.sources.base import Chunk, Layout, Source

N_TRIALS = 120
RUN = 40
_IMAGERY = 4.0  # seconds, in both data sets
_REST = 20.0


class Person(NamedTuple):
    """trials: each one's signal from its cue on. between: what plays around them; it holds no tested trial."""

    channels: list[str]
    sfreq: float
    labels: list[str]
    trials: list[np.ndarray]
    between: np.ndarray


class Replay(Source):
    name = "replay"

    def __init__(self, person: Person, clock: LiveClock) -> None:
        self.layout = Layout(person.channels, person.sfreq, [1.0] * len(person.channels))
        self._person = person
        self._clock = clock
        self._to_come = iter(zip(person.labels, person.trials, strict=True))
        self._trial = person.between[:, :0]
        self._cue_sample = 0
        self._n_sent = 0

    def follow(self, cue: str, onset: float, seconds: float) -> None:
        label, self._trial = next(self._to_come)
        assert label == cue
        self._cue_sample = round(onset * self.layout.sfreq)

    def pull(self) -> Chunk | None:
        numbers = np.arange(self._n_sent, int(self._clock.now() * self.layout.sfreq))
        if not len(numbers):
            return None
        self._n_sent += len(numbers)
        samples = self._person.between.take(numbers, axis=1, mode="wrap")
        since_cue = numbers - self._cue_sample
        in_trial = (since_cue >= 0) & (since_cue < self._trial.shape[1])
        samples[:, in_trial] = self._trial[:, since_cue[in_trial]]
        return Chunk.whole(samples, numbers / self.layout.sfreq, self.layout, self._clock.now())


def peterson() -> Iterator[Person]:
    """Between the trials plays the rest before the first cue."""
    for first_run in sorted(data_folder().glob("peterson/*_run-1_raw.fif")):
        files = sorted(first_run.parent.glob(first_run.name.replace("run-1", "run-?")))
        raws = [mne.io.read_raw(file).pick("eeg") for file in files]
        sfreq = raws[0].info["sfreq"]
        cues = [
            (raw, round((note["onset"] - raw.first_time) * sfreq), note["description"])
            for raw in raws
            for note in raw.annotations
            if note["description"] in ("right", "rest")
        ][:N_TRIALS]
        trials = [raw.get_data(start=cue, stop=cue + round(_IMAGERY * sfreq)) for raw, cue, _ in cues]
        between = raws[0].get_data(stop=cues[0][1])[:, -round(_REST * sfreq) :]
        yield Person(raws[0].ch_names, sfreq, [label for *_, label in cues], trials, between)


def graz_2b() -> Iterator[Person]:
    """Session 4. These files hold only trials, so five of session 3 stand in for the rest, without their labels."""
    for file in sorted(data_folder().glob("graz-2b/*_ses-4-epo.fif")):
        epochs = mne.read_epochs(file)
        names = {code: name for name, code in epochs.event_id.items()}
        earlier = mne.read_epochs(file.with_name(file.name.replace("ses-4", "ses-3"))).get_data()[:5]
        labels = [names[code] for code in epochs.events[:, 2]]
        yield Person(epochs.ch_names, epochs.info["sfreq"], labels, list(epochs.get_data()), np.hstack(earlier))


PEOPLE = {"peterson": peterson, "graz-2b": graz_2b}


def replay(person: Person, out: Path, seed: int = 0) -> np.ndarray:
    """Mark the trials whose feedback was correct."""
    runs = [person.labels[start : start + RUN] for start in range(0, len(person.labels), RUN)]
    timing = Timing(rest=_REST, cross=0.5, imagery=_IMAGERY, feedback_delay=3.25, pause=(0.5, 0.5), between_runs=1)
    protocol = Protocol(tuple(sorted(set(person.labels))), runs, timing, timing.window(None))
    clock = SimulatedClock()
    recorded = record_at_once(protocol, Replay(person, clock), Unseen(clock), out, ModelPlan(settings={"seed": seed}))
    assert len(recorded.score.hits) == len(person.labels)
    return recorded.score.hits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tasks", nargs="+", default=list(PEOPLE), choices=PEOPLE)
    parser.add_argument("--seed", type=int, default=0, help="of the models that are trained in the breaks")
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print("| Task | Trials 1-40 | Trials 41-120 | Each person's |\n|---|---|---|---|")
    for task in args.tasks:
        with tempfile.TemporaryDirectory() as scratch:
            hits = 100 * np.array([replay(person, Path(scratch), args.seed) for person in PEOPLE[task]()])
        each = ", ".join(f"{score:.0f}" for score in hits[:, RUN:].mean(1))
        print(f"| `{task}` | {hits[:, :RUN].mean():.1f} | {hits[:, RUN:].mean():.1f} | {each} |", flush=True)


if __name__ == "__main__":
    main()
