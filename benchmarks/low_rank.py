"""Scores `peterson` after ICA, SSP, interpolation or another reference, in training, in the test runs or in both.

python -m benchmarks.low_rank [MODEL...]
"""

import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np

import eegdl

Step = Callable[[mne.EpochsArray], mne.BaseEpochs]
_PEOPLE = (2, 3, 4, 5, 6)


def _ica(n_removed: int) -> Step:
    """Return the step that removes the most frontal independent components."""

    def step(epochs: mne.EpochsArray) -> mne.BaseEpochs:
        ica = mne.preprocessing.ICA(random_state=0, max_iter=200).fit(epochs, decim=3)
        patterns = ica.get_components()
        frontal = np.abs(patterns[epochs.ch_names.index("Fz")]) / np.linalg.norm(patterns, axis=0)
        return ica.apply(epochs, exclude=np.argsort(-frontal)[:n_removed].tolist())

    return step


def _ssp(epochs: mne.EpochsArray) -> mne.BaseEpochs:
    return epochs.add_proj(mne.compute_proj_epochs(epochs, n_eeg=1)).apply_proj()


def _interpolated(channel: str) -> Step:
    def step(epochs: mne.EpochsArray) -> mne.BaseEpochs:
        epochs.set_montage("standard_1020").info["bads"] = [channel]
        return epochs.interpolate_bads()

    return step


def _referenced(reference: str | list[str]) -> Step:
    return lambda epochs: epochs.set_eeg_reference(reference)


_AVERAGE = _referenced("average")
_CASES: dict[str, tuple[list[Step], list[Step]]] = {  # the steps on the training runs, and those on the test runs
    "Untouched": ([], []),
    "ICA, one component from each": ([_ica(1)], [_ica(1)]),
    "The same in the test runs only": ([], [_ica(1)]),
    "The same in training only": ([_ica(1)], []),
    "ICA, three components from each": ([_ica(3)], [_ica(3)]),
    "ICA, then an average reference": ([_ica(1), _AVERAGE], [_ica(1), _AVERAGE]),
    "SSP, one vector from each": ([_ssp], [_ssp]),
    "F3 interpolated, and P4 in the test runs": ([_interpolated("F3")], [_interpolated("P4")]),
    "C3 interpolated in the test runs": ([], [_interpolated("C3")]),
    "An average reference": ([_AVERAGE], [_AVERAGE]),
    "The same in training alone": ([_AVERAGE], []),
    "An average reference, and Pz in the test runs": ([_AVERAGE], [_referenced(["Pz"])]),
}


def _after(steps: list[Step], trials: eegdl.Trials) -> eegdl.Trials:
    info = mne.create_info(list(trials.channels), trials.sfreq, "eeg")
    epochs = mne.EpochsArray(np.array(trials.data, float), info)
    for step in steps:
        epochs = step(epochs)
    return eegdl.Trials.from_array(epochs.get_data(), trials.labels, sfreq=trials.sfreq, channels=trials.channels)


def _read(person: int, runs: str) -> eegdl.Trials:
    folder = Path(os.environ["EEGDL_TEST_DATA"], "peterson")
    return eegdl.read(sorted(folder.glob(f"sub-0{person}_*run-[{runs}]*")))


def main(models: list[str]) -> None:
    warnings.simplefilter("ignore")
    mne.set_log_level("ERROR")
    people = [(_read(person, "12"), _read(person, "34")) for person in _PEOPLE]
    print("| After |", " | ".join(f"`{model}`" for model in models), "|")
    for name, (training_steps, test_steps) in _CASES.items():
        pairs = [(_after(training_steps, training), _after(test_steps, test)) for training, test in people]
        scores = [[eegdl.Decoder(model).fit(training).score(test) for training, test in pairs] for model in models]
        print(f"| {name} |", " | ".join(f"{100 * np.mean(row):.1f}" for row in scores), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["default", "tangent-space"])
