"""The steps of An et al. (2023) on `physionet-4`, with a narrow network and the other subjects as the pool."""

import itertools
import json
from pathlib import Path

import numpy as np
import torch

from benchmarks.tasks import folds
from eegdl.config.catalog import load_config, with_settings
from eegdl.decoder.fitting import StageCache, fit_model
from eegdl.evaluation.metrics import paired_test
from eegdl.files import write_text

STEPS = ("an-csp", "an-fbcsp", "an-rcsp", "an-acsp", "an-d-acsp", "d-acsp-v")
BASELINES = ("an-svm", "an-forest", "an-lstm", "an-lstm-cnn")
BANDS = [[8, 12], [12, 16], [16, 20], [20, 24], [24, 30]]  # the task holds nothing outside 8-30 Hz
NARROW = {"network.width": 4, "network.blocks": 2, "training.epochs": 10, "training.lr": 0.005}


def config(name):
    settings = {"filterbank.bands": [[8, 30]] if name == "an-csp" else BANDS, "filterbank.rate": 62, "csp.filters": 2}
    base = load_config(name, settings=settings)
    return with_settings(base, NARROW) if base.networks else base


def main():
    torch.set_num_threads(1)
    hits, subjects = {name: [] for name in (*STEPS, *BASELINES)}, []
    for subject, own in itertools.groupby(folds("physionet-4", pool=True), lambda fold: fold.name.split("-")[0]):
        pools = {}
        for fold in own:
            cache = StageCache(pool=pools)
            subjects += [int(subject)] * len(fold.test)
            for name, found in hits.items():
                if not (path := Path(__file__).parent / "results" / "ablation" / f"{name}_{fold.name}.json").exists():
                    pool = fold.others if any(config(name).csp.betas) else None
                    predicted = fit_model(config(name), fold.train, pool=pool, cache=cache).predict_proba(fold.test)
                    write_text(path, json.dumps((predicted.argmax(1) == fold.test.targets).tolist()))
                found += json.loads(path.read_text())
    print("| Model | Accuracy (%) | Against the step before | p, over subjects |\n|---|---|---|---|")
    for before, name in itertools.pairwise((None, *hits)):
        change = "| |"
        if before and name in STEPS:
            test = paired_test(np.array(hits[name]), np.array(hits[before]), np.array(subjects), "subjects")
            change = f"{100 * test['difference']:+.1f} | {test['p']:.2f} |"
        print(f"| `{name}` | {100 * np.mean(hits[name]):.1f} | {change}")


if __name__ == "__main__":
    main()
