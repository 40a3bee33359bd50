"""The steps of An et al. (2023), with a narrow network and the other subjects as the pool."""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import torch

from benchmarks.saving import saved
from benchmarks.tasks import folds
from eegdl.config.catalog import load_config, with_settings
from eegdl.decoder.aligning import SessionCache
from eegdl.decoder.fitting import fit_model
from eegdl.metrics.scores import paired_test

STEPS = ("an-csp", "an-fbcsp", "an-rcsp", "an-acsp", "an-d-acsp", "d-acsp-v")
# What the default has and the paper has not, added to `an-acsp` one after the other.
ALIGNED = {"align.mode": "online", "align.shrinkage": 0.01}
ADDED = {"aligned": ALIGNED, "augmented": ALIGNED | {"training.augment": 0.5, "training.label_smoothing": 0.1}}
ROWS = (*STEPS, "an-svm", "an-forest", "fbcsp", *ADDED)
BANDS = [[8, 12], [12, 16], [16, 20], [20, 24], [24, 30]]  # those of `fbcsp`
EPOCHS = {"peterson": 80, "graz-2b": 30}


def config_of(name, task):
    if name == "fbcsp":
        return load_config(name)
    settings = {"filterbank.bands": [[8, 30]] if name == "an-csp" else BANDS, "filterbank.rate": 62}
    settings |= {"reference": "none"} if task == "graz-2b" else {}  # three bipolar channels
    base = load_config("an-acsp" if name in ADDED else name, settings=settings | ADDED.get(name, {}))
    narrow = {"network.width": 4, "network.blocks": 2, "training.epochs": EPOCHS[task], "training.lr": 0.01}
    return with_settings(base, narrow) if base.networks else base


def run(config, fold, cache):
    uses_pool = any(config.csp.betas) and config.model != "fbcsp"
    pool = fold.others if uses_pool else None
    model = fit_model(config, fold.train, pool=pool, cache=cache)
    correct = model.predict_proba(fold.test).argmax(1) == fold.test.targets
    return {"correct": correct.tolist(), "history": model.report.history}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=list(EPOCHS), choices=EPOCHS)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "ablation")
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for task in args.tasks:
        results = {name: [] for name in ROWS}
        subjects = []
        for k, fold in enumerate(folds(task, pool=True)):
            subjects += [k] * len(fold.test)
            cache = SessionCache()
            for name in ROWS:
                same = "an-acsp" if name == "an-d-acsp" and fold.train.baseline is None else name  # no quality
                path = args.out / f"{task}_{same}_{fold.name}.json"
                results[name].append(saved(path, run, config_of(same, task), fold, cache))
        hits = {name: np.concatenate([result["correct"] for result in results[name]]) for name in ROWS}
        print(f"| {task} | Accuracy (%) | Against the step before (p) | Training accuracy; loss at 3/4, at the end |")
        for before, name in itertools.pairwise((None, *ROWS)):
            change = fitted = ""
            if before and name in STEPS:
                test = paired_test(hits[name], hits[before], np.array(subjects), "subjects")
                change = f"{100 * test['difference']:+.1f} ({test['p']:.2f})"
            if curves := [result["history"] for result in results[name] if result["history"]]:
                late, last = (np.mean([curve[at]["loss"] for curve in curves]) for at in (-EPOCHS[task] // 4, -1))
                fitted = f"{100 * np.mean([curve[-1]['accuracy'] for curve in curves]):.0f}; {late:.2f}, {last:.2f}"
            print(f"| `{name}` | {100 * hits[name].mean():.1f} | {change} | {fitted} |", flush=True)


if __name__ == "__main__":
    main()
