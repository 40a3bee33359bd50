"""Accuracy and training time on the seven tasks. Each fold's result is saved as it comes, and never computed twice.

python -m benchmarks.accuracy default --seeds 3
python -m benchmarks.accuracy mne-csp-lda pyriemann-tangent EEGNet FBCNet ATCNet
python -m benchmarks.accuracy            # print the table
"""

import argparse
import json
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import eegdl.training.trainer  # noqa: F401  (so that importing Lightning is not timed)
from benchmarks import peers
from benchmarks.saving import saved
from benchmarks.tasks import TASKS, Fold, folds, swapped
from eegdl import Decoder
from eegdl.config.yaml_text import parse_yaml
from eegdl.tasks.cued.calibration import first_of_each_class

_FOLDS = dict(zip(TASKS, (9, 54, 1, 4, 30, 5, 1), strict=True))


def run_fold(model: str, task: str, fold: Fold, seed: int, settings: dict) -> dict:
    settings = {"seed": seed, **settings}
    decoder = (
        peers.peer(model, task, len(fold.train), settings)
        if model in peers.NAMES
        else Decoder(model, settings=settings)
    )
    start = time.process_time()
    decoder.fit(fold.train, pool=fold.others)
    seconds, losses = time.process_time() - start, [row["loss"] for row in decoder.model_.report.history or []]
    return {"correct": (decoder.predict(fold.test) == fold.test.labels).tolist(), "seconds": seconds, "losses": losses}


def table(folder: Path) -> str:
    """Accuracy in % over all test trials and seeds, with the processor seconds of one fit."""
    lines = ["| Model | " + " | ".join(TASKS) + " | Mean |", "|---" * (len(TASKS) + 2) + "|"]
    for model in sorted(path for path in folder.iterdir() if path.is_dir()):
        cells, scores = [], []
        for task in TASKS:
            results = [json.loads(path.read_text()) for path in model.glob(f"{task}_*.json")]
            if not results:
                cells.append("-")
                continue
            scores.append(100 * np.mean(np.concatenate([result["correct"] for result in results])))
            partial = f", only {len(results)} folds" if len(results) % _FOLDS[task] else ""
            cells.append(f"{scores[-1]:.1f} ({np.mean([result['seconds'] for result in results]):.1f} s{partial})")
        mean = f"{np.mean(scores):.1f}" if len(scores) == len(TASKS) else "-"
        lines.append(f"| {model.name} | " + " | ".join(cells) + f" | {mean} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--tasks", nargs="+", default=TASKS, choices=TASKS)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--pool", action="store_true", help="pool the other subjects' training trials")
    parser.add_argument("--per-class", type=int, metavar="N", help="train on the first N trials of each class")
    parser.add_argument("--swap", action="store_true", help="exchange the labels left and right")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="run only every Nth fold")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for eegdl's models")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "accuracy")
    args = parser.parse_args()
    settings = {key: parse_yaml(value, key) for key, value in (item.split("=", 1) for item in args.set)}
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    threadpool_limits(1)
    args.out.mkdir(parents=True, exist_ok=True)
    for model in args.models:
        flags = ["--pool"] * args.pool + [f"--per-class {args.per_class}"] * bool(args.per_class)
        name = " ".join([model, *args.set, *flags, *["--swap"] * args.swap])
        for task in args.tasks:
            for fold in list(folds(task, args.pool))[:: args.every]:
                if args.per_class:
                    fold = replace(
                        fold,
                        train=fold.train[first_of_each_class(fold.train, np.arange(len(fold.train)), args.per_class)],
                    )
                if args.swap:
                    fold = replace(fold, train=swapped(fold.train), test=swapped(fold.test))
                for seed in range(args.seeds):
                    path = args.out / name / f"{task}_{fold.name}_{seed}.json"
                    saved(path, run_fold, model, task, fold, seed, settings)
    print(table(args.out))


if __name__ == "__main__":
    main()
