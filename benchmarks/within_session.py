"""MOABB's own WithinSessionEvaluation of LeftRightImagery, on the PhysioNet people in EEGDL_TEST_DATA.

Each person's score is saved as it comes, and never computed twice. Nothing is downloaded.

python -m benchmarks.within_session
python -m benchmarks.within_session default ts-lr --seeds 42
"""

import argparse
import os
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import mne
import numpy as np
import torch
from moabb import datasets
from moabb.evaluations import WithinSessionEvaluation
from moabb.paradigms import LeftRightImagery
from pyriemann.classification import MDM
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from scipy.stats import wilcoxon
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.saving import saved
from benchmarks.tasks import data_folder
from eegdl import Decoder

# As the files CSP.yml, TSLR.yml, TSSVM_grid.yml and MDM.yml in the `pipelines` folder of MOABB's repository set them.
PIPELINES = {
    "csp-lda": make_pipeline(Covariances("oas"), CSP(nfilter=6), LinearDiscriminantAnalysis()),
    "ts-lr": make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression()),
    "ts-svm": make_pipeline(
        Covariances("oas"),
        TangentSpace(),
        GridSearchCV(
            SVC(),
            {"C": [0.5, 1, 1.5], "kernel": ["rbf", "linear"]},
            scoring="roc_auc",
            cv=StratifiedKFold(3, shuffle=True, random_state=42),
        ),
    ),
    "mdm": make_pipeline(Covariances("oas"), MDM()),
}
ALIGNED = {f"{name}-aligned": pipeline for name, pipeline in PIPELINES.items()}
MODELS = ("default", *PIPELINES, *ALIGNED, "pyriemann-delayed", "pyriemann-bank")


class PhysionetMI(datasets.PhysionetMI):
    """MOABB's data set, with its files from our folder."""

    nemar_id = None  # or MOABB would first fetch its mirror

    def __init__(self, subject: int) -> None:
        super().__init__()
        self.subject_list = [subject]
        self.feet_runs = []  # they hold neither hand alone

    def _load_data(self, subject, runs, **_):
        return [data_folder() / f"physionet/S{subject:03d}/S{subject:03d}R{run:02d}.edf" for run in runs]


def _in_volts(microvolts: np.ndarray) -> np.ndarray:
    return microvolts * 1e-6


def _estimator(model: str, info: mne.Info, seed: int):
    """Return the model as a classifier of MOABB's arrays."""
    if model in PIPELINES:
        return PIPELINES[model]
    if model == "default":  # without its prior, as MOABB gives the classes as numbers
        decoder = Decoder(settings={"seed": seed})
    elif model in ALIGNED:
        decoder = Decoder(ALIGNED[model], settings=peers.SHARED)
    else:
        decoder = peers.peer(model, task="physionet-new", n_trials=36)
    decoder.set_params(sfreq=info["sfreq"], channels=info.ch_names)
    return make_pipeline(FunctionTransformer(_in_volts), decoder)


def score(model: str, subject: int, seed: int) -> float:
    """Return MOABB's score of one person: the mean ROC AUC of five shuffled, stratified folds."""
    dataset = PhysionetMI(subject)
    info = dataset._load_one_run(subject, run=4, preload=False).info
    # Without MNE_DATA, MOABB would write one into the user's MNE config.
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, MNE_DATA=folder):
        evaluation = WithinSessionEvaluation(LeftRightImagery(), [dataset], random_state=seed, hdf5_path=folder)
        results = evaluation.process({model: _estimator(model, info, seed)})
    return float(results["score"].item())


def table(scores: dict[str, np.ndarray]) -> str:
    """Set each model beside the first. scores: (seeds, people) for each model."""
    first = next(iter(scores.values())).mean(0)
    lines = ["| Model | ROC AUC (%) | Range of seeds | People won, lost by the first | p |", "|---" * 5 + "|"]
    for model, by_seed in scores.items():
        people, seeds = 100 * by_seed.mean(0), 100 * by_seed.mean(1)
        lead = np.round(100 * first - people, 4)
        test = f"{np.sum(lead > 0)}, {np.sum(lead < 0)} | {wilcoxon(lead).pvalue:.3f}" if lead.any() else " | "
        spread = f"{people.mean():.1f} ± {people.std(ddof=1):.1f} | {seeds.min():.1f} to {seeds.max():.1f}"
        lines.append(f"| {model} | {spread} | {test} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", default=MODELS, help=", ".join(MODELS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[42, 43], help="of the folds and of our networks")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "within_session")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    mne.set_log_level("error")
    torch.set_num_threads(1)
    threadpool_limits(1)
    subjects = sorted(int(folder.name[1:]) for folder in data_folder().glob("physionet/S[0-9][0-9][0-9]"))
    scores = {model: [] for model in args.models}
    for seed in args.seeds:
        for model in args.models:
            files = {subject: args.out / model / f"{subject}_{seed}.json" for subject in subjects}
            scores[model].append([saved(file, score, model, subject, seed) for subject, file in files.items()])
    print(table({model: np.array(by_seed) for model, by_seed in scores.items()}))


if __name__ == "__main__":
    main()
