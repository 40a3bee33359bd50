"""Learning curves: the default's accuracy by training trials and epochs. People are pooled to make the larger sets.

python -m benchmarks.budget --seeds 2
Each result is saved as it comes, and never computed twice.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.saving import saved
from benchmarks.tasks import Fold, folds
from eegdl.config.catalog import load_config
from eegdl.data.trials import concatenate
from eegdl.decoder.fitting import fit_model
from eegdl.layers import SoftVote

EPOCHS = (5, 12, 30)


def pooled(parts: list[Fold]) -> Fold:
    return Fold(parts[0].name, concatenate([part.train for part in parts]), concatenate([part.test for part in parts]))


def training_sets() -> Iterator[tuple[str, list[Fold]]]:
    graz = list(folds("graz-2b"))
    yield "`graz-2b`, each person", graz
    yield "`graz-2b`, three people", [pooled(graz[k : k + 3]) for k in (0, 3, 6)]
    yield "`graz-2b`, nine people", [pooled(graz)]
    yield "`peterson`, five people", [pooled(list(folds("peterson")))]
    yield "`physionet-new`", list(folds("physionet-new"))
    physionet = list(folds("physionet-4"))
    yield "`physionet-4`, ten people", [pooled(physionet[k::3]) for k in range(3)]


def run(fold: Fold, epochs: int, seed: int) -> dict:
    model = fit_model(load_config(settings={"seed": seed, "training.epochs": epochs}), fold.train)
    classes = np.array(model.info.signal.classes)

    def hits() -> list[bool]:
        return (classes[model.predict_proba(fold.test).argmax(1)] == fold.test.labels).tolist()

    vote = hits()
    model.ensemble.vote = SoftVote([float(name in model.config.networks) for name in model.ensemble.members])
    return {"vote": vote, "networks": hits(), "losses": [row["loss"] for row in model.report.history]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "budget")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    threadpool_limits(1)
    print("| Training set | Trials | " + " | ".join(f"{epochs} epochs" for epochs in EPOCHS) + " |")
    print("|---" * (2 + len(EPOCHS)) + "|")
    for number, (name, its_folds) in enumerate(training_sets()):
        cells = []
        for epochs in EPOCHS:
            results = []
            for fold in its_folds:
                for seed in range(args.seeds):
                    path = args.out / f"{number}_{fold.name}_{epochs}_{seed}.json"
                    results.append(saved(path, run, fold, epochs, seed))
            vote, networks = (np.concatenate([r[key] for r in results]).mean() for key in ("vote", "networks"))
            cells.append(f"{100 * vote:.1f} ({100 * networks:.1f})")
        print(f"| {name} | {len(its_folds[0].train):,} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
