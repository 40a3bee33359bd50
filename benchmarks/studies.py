"""Leaving out each of many people, against a pyRiemann script and another checkout. Linux only.

python -m benchmarks.studies [--other CHECKOUT]

A person is 200 trials of 64 channels, drawn from a PhysioNet person's 45 with fresh noise. People recur, so the
accuracy shows only that two programs do the same work.
"""

import argparse
import json
import os
import tempfile
from pathlib import Path

import mne
import numpy as np

from benchmarks.tasks import data_folder
from benchmarks.timing import command, whole_process

_TRIALS = 200
_SCRIPT = """
import glob, mne, numpy as np, scipy.signal
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
x, y = [], []
for file in sorted(glob.glob("{folder}/*-epo.fif")):
    epochs = mne.read_epochs(file, verbose="error")
    band = scipy.signal.butter(4, (8, 30), "band", fs=epochs.info["sfreq"], output="sos")
    covariances = Covariances("oas").transform(scipy.signal.sosfiltfilt(band, 1e6 * epochs.get_data()))
    x.append(TangentSpace(dict(mean="euclid", map="riemann")).fit_transform(covariances))
    y.append(epochs.events[:, 2])
people = np.repeat(np.arange(len(y)), [len(labels) for labels in y])
classifier = LogisticRegression(max_iter=200)
scores = cross_val_score(classifier, np.concatenate(x), np.concatenate(y), groups=people, cv=LeaveOneGroupOut())
open("{result}", "w").write(str(scores.mean()))
"""


def write_person(number: int, folder: Path) -> None:
    name = f"S{number % 12 + 1:03}"
    files = [data_folder() / "physionet" / name / f"{name}R{run}.edf" for run in ("04", "08", "12")]
    raw = mne.concatenate_raws([mne.io.read_raw(file, preload=True) for file in files])
    mne.datasets.eegbci.standardize(raw)
    cues, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
    real = mne.Epochs(raw, cues, tmin=0.5, tmax=3.5 - 1 / raw.info["sfreq"], baseline=None, preload=True)
    rng = np.random.default_rng(number)
    drawn = rng.integers(len(real), size=_TRIALS)
    volts = real.get_data()[drawn]
    volts += rng.normal(0, 5e-6, volts.shape)
    events = np.column_stack([1000 * np.arange(_TRIALS), np.zeros(_TRIALS, int), real.events[drawn, 2]])
    epochs = mne.EpochsArray(volts, real.info, events, 0.5, {"left": 1, "right": 2})
    epochs.save(folder / f"sub-{number + 1:03}-epo.fif")


def show(work: str, program: str, code: str, result: Path) -> None:
    timing = whole_process(code)
    content = json.loads(result.read_text())
    accuracy = content["accuracy"] if isinstance(content, dict) else content
    print(
        f"| {work} | {program} | {timing.seconds:.0f} s | {timing.megabytes / 1024:.2f} GB | {accuracy:.1%} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--other", type=Path, help="a checkout whose default is timed too")
    args = parser.parse_args()
    mne.set_log_level("error")
    print("| Work | Program | Time | Peak memory | Accuracy |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        people, run, result = Path(scratch, "people"), Path(scratch, "run"), Path(scratch, "accuracy")
        people.mkdir()
        evaluate = "evaluate", people, "--protocol", "subjects", "--out", run, "--overwrite"
        for first, count in ((0, 16), (16, 48)):
            for number in range(first, count):
                write_person(number, people)
            os.sync()
            work = f"`tangent-space`, leaving out each of {count} people"
            show(work, "eegdl", command(*evaluate, "--model", "tangent-space", "--folds", count), run / "metrics.json")
            show(work, "pyRiemann", _SCRIPT.format(folder=people, result=result), result)
        work = "The default, 4 folds of 48 people, 5 epochs"
        default = command(*evaluate, "--folds", 4, "--set", "training.epochs=5")
        show(work, "eegdl", default, run / "metrics.json")
        if args.other:
            run.rename(run.with_name("ours"))
            other = f"import sys; sys.path.insert(0, {str(args.other.absolute())!r})\n{default}"
            show(work, "The other checkout", other, run / "metrics.json")


if __name__ == "__main__":
    main()
