"""Balanced accuracy on `peterson` when its recordings are spoilt, beside MNE with pyRiemann.

python -m benchmarks.dirty [KIND...]
python -m benchmarks.dirty --clean       # how many trials of the seven tasks are touched, unspoilt

Each of five people is trained on runs 1 and 2, and tested on runs 3 and 4. The peer filters the continuous recording
to 8-30 Hz, centres each side's covariances on their own mean, and weighs its classes. Once it takes the recording as
it is, and once it is told what was spoilt: it then interpolates those electrodes, or drops those training trials.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import mne
import numpy as np
import torch
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import eegdl
from benchmarks.tasks import TASKS, data_folder, folds

MODELS = ("default", "csp-lda")
CLASSES = ("rest", "right")
WINDOW = (0.5, 3.5)
_FAILING = ("C3", "Cz", "P4", "F3", "C4")
_JOLT_EVERY = 12  # trials


@dataclass
class Run:
    """failed: the electrodes that were spoilt. jolted: the numbers of the trials that were."""

    raw: mne.io.BaseRaw
    rng: np.random.Generator
    failed: tuple[str, ...] = ()
    jolted: list[int] = field(default_factory=list)

    @property
    def volts(self) -> np.ndarray:
        return self.raw._data

    def rows(self, *names: str) -> list[int]:
        self.failed = names
        return [self.raw.ch_names.index(name) for name in names]


def flat(run: Run, names: tuple[str, ...]) -> None:
    run.volts[run.rows(*names)] = 0


def marked(run: Run, count: int) -> None:
    """Their noise is too weak to be found without the mark."""
    run.volts[run.rows(*_FAILING[:count])] += run.rng.normal(0, 5e-6, (count, run.raw.n_times))
    run.raw.info["bads"] = list(run.failed)


def held_at(value: float, run: Run, share: float) -> None:
    run.volts[run.rows("C3"), round((1 - share) * run.raw.n_times) :] = value


def noisy(run: Run, microvolts: float) -> None:
    run.volts[run.rows("C3")] += run.rng.normal(0, 1e-6 * microvolts, run.raw.n_times)


def sway(run: Run, millivolts: float) -> None:
    hertz, phase, offset = (run.rng.uniform(*span, (len(run.volts), 1)) for span in ((0.1, 0.5), (0, 6), (-30, 30)))
    run.volts[:] += 1e-3 * (offset + millivolts * np.sin(2 * np.pi * hertz * run.raw.times + phase))


def hum(run: Run, millivolts: float) -> None:
    gains = run.rng.uniform(0.5, 1.5, (len(run.volts), 1))
    run.volts[:] += 1e-3 * millivolts * gains * np.sin(2 * np.pi * 49.98 * run.raw.times)


def settling(run: Run, millivolts: float) -> None:
    run.volts[:] += 1e-3 * millivolts * run.rng.uniform(-1, 1, (len(run.volts), 1)) * np.exp(-run.raw.times / 0.5)


def jolts(run: Run, millivolts: float) -> None:
    second = round(run.raw.info["sfreq"])
    cues = _events(run.raw)[:, 0] - run.raw.first_samp
    run.jolted = list(range(5, len(cues), _JOLT_EVERY))
    for start in cues[run.jolted] + second:
        run.volts[:, start : start + second] += run.rng.normal(0, 1e-3 * millivolts, (len(run.volts), second))


def rare(run: Run, share: float) -> None:
    names = run.raw.annotations.description
    n_kept = round(share / (1 - share) * np.sum(names == "rest"))
    run.raw.annotations.delete(run.rng.permutation(np.flatnonzero(names == "right"))[n_kept:])


@dataclass(frozen=True)
class Kind:
    """strengths: by how they are written."""

    title: str
    spoil: Callable[[Run, object], None]
    strengths: dict[str, object]
    in_training: bool = False
    in_test: bool = True


def _in(unit: str, *values: float) -> dict[str, object]:
    return {f"{value:g} {unit}": value for value in values}


_SHARES = {"last quarter": 0.25, "last half": 0.5, "all": 1.0}
KINDS = {
    "clean": Kind("Nothing", lambda run, _: None, {"": None}),
    "flat": Kind("Flat in the test runs", flat, {"C3": ("C3",), "Cz": ("Cz",), "five of 15": _FAILING}),
    "marked": Kind("Marked bad there, with 5 µV of noise", marked, {"C3": 1, "three": 3, "five": 5}),
    "railed": Kind("C3 railed in each test run", partial(held_at, 0.1875), _SHARES),
    "nan": Kind("C3 NaN in each test run", partial(held_at, np.nan), _SHARES),
    "noisy": Kind("White noise at C3 in the test runs", noisy, _in("µV", 10, 30, 300)),
    "sway": Kind("Sway, on offsets up to 30 mV", sway, _in("mV", 0.2, 1, 5), in_training=True),
    "hum": Kind("Mains hum", hum, _in("mV", 0.1, 1, 10), in_training=True),
    "settling": Kind("An amplifier that settles", settling, _in("mV", 1, 10, 100), in_training=True),
    "jolts": Kind("Jolts in 8% of the training trials", jolts, _in("mV", 0.1, 1, 100), in_training=True, in_test=False),
    "test-jolts": Kind("The same in the test trials", jolts, _in("mV", 0.1, 1, 100)),
    "rare": Kind("A rare class", rare, {"30%": 0.3, "20%": 0.2, "10%": 0.1}, in_training=True, in_test=False),
}


def _events(raw: mne.io.BaseRaw) -> np.ndarray:
    return mne.events_from_annotations(raw, {name: code for code, name in enumerate(CLASSES)})[0]


def people() -> list[list[Run]]:
    files = sorted(data_folder().glob("peterson/*_raw.fif"))
    runs = [Run(mne.io.read_raw(file, preload=True), np.random.default_rng(k)) for k, file in enumerate(files)]
    return [runs[first : first + 4] for first in range(0, len(runs), 4)]


def _balanced(truth: np.ndarray, predicted: np.ndarray) -> float:
    return float(np.mean([np.mean(predicted[truth == name] == name) for name in np.unique(truth)]))


def _peer_features(runs: list[Run], is_told: bool, is_training: bool) -> tuple[np.ndarray, np.ndarray]:
    parts = []
    for run in runs:
        raw = run.raw.copy().apply_function(lambda volts: np.nan_to_num(volts), picks="all")
        raw.info["bads"] = list(run.failed) if is_told else []
        if raw.info["bads"]:
            raw.set_montage("standard_1005").interpolate_bads()
        last = WINDOW[1] - 1 / raw.info["sfreq"]
        epochs = mne.Epochs(raw.filter(8, 30), _events(raw), tmin=WINDOW[0], tmax=last, baseline=None, preload=True)
        parts.append(epochs.drop(run.jolted if is_told and is_training else []))
    covariances = Covariances("oas").transform(1e6 * np.concatenate([part.get_data() for part in parts]))
    return TangentSpace().fit_transform(covariances), np.concatenate([part.events[:, 2] for part in parts])


def peer_score(train: list[Run], test: list[Run], is_told: bool) -> float:
    classifier = LogisticRegression(max_iter=1000, class_weight="balanced")
    classifier.fit(*_peer_features(train, is_told, is_training=True))
    features, truth = _peer_features(test, is_told, is_training=False)
    return _balanced(truth, classifier.predict(features))


def trials_of(runs: list[Run]) -> eegdl.Trials:
    return eegdl.read([run.raw for run in runs], window=WINDOW, classes=CLASSES)


def scores(kind: Kind, strength: object, on_clean_runs: dict) -> np.ndarray:
    """Ours and the peer's, as means over the people. on_clean_runs: keeps the decoders that were trained on those."""
    rows = []
    for person, runs in enumerate(people()):
        train, test = runs[:2], runs[2:]
        for run in train * kind.in_training + test * kind.in_test:
            kind.spoil(run, strength)
        decoders = {} if kind.in_training else on_clean_runs
        trials, row = trials_of(test), []
        for model in MODELS:
            if (person, model) not in decoders:
                decoders[person, model] = eegdl.Decoder(model).fit(trials_of(train))
            row.append(_balanced(trials.labels, decoders[person, model].predict(trials)))
        rows.append([*row, peer_score(train, test, is_told=False), peer_score(train, test, is_told=True)])
    return 100 * np.mean(rows, 0)


def touched_when_clean() -> None:
    print("| Task | Test trials | Filled in or not answered |\n|---|---|---|")
    for task in TASKS:
        touched = []
        for fold in folds(task):
            failed = (
                eegdl.Decoder("tangent-space", settings={"focus": "motor"}).fit(fold.train).failed_electrodes(fold.test)
            )
            touched += (failed != "").any(axis=1).tolist()
        print(f"| `{task}` | {len(touched)} | {sum(touched)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=", ".join(KINDS))
    parser.add_argument("--clean", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    mne.set_log_level("error")
    torch.set_num_threads(1)
    threadpool_limits(1)
    if args.clean:
        touched_when_clean()
        return
    print(
        "| Spoilt by | Strengths | `default` | `csp-lda` | MNE with pyRiemann | The same, told |\n" + "|---" * 6 + "|"
    )
    on_clean_runs = {}
    for kind in (KINDS[name] for name in args.kinds):
        columns = np.transpose([scores(kind, strength, on_clean_runs) for strength in kind.strengths.values()])
        cells = [" / ".join(f"{score:.1f}" for score in column) for column in columns]
        print(f"| {kind.title} | {' / '.join(kind.strengths)} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
