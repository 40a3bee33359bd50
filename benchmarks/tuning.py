"""What 50 trials of each sampler gain on `graz-2b`'s unseen session 4, over nine subjects."""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.tasks import folds
from eegdl.config.catalog import load_config
from eegdl.decoder.fitting import fit_model, view
from eegdl.files import write_text
from eegdl.tuning.search import SAMPLERS, Search
from eegdl.tuning.space import Space


def held_out(config, fold):
    model = fit_model(config, view(fold.train, config))
    return float(np.mean(model.predict_proba(view(fold.test, config)).argmax(1) == fold.test.targets))


def run(config, fold, sampler):
    start, search = time.perf_counter(), Search(Space.load(None, config, fold.train, False), fold.train)
    with tempfile.TemporaryDirectory() as folder:
        study = search.open(Path(folder), None, "benchmark", sampler)
        search.run(study, 50)
        best, inner, seconds = search.best(study), study.best_value, time.perf_counter() - start
    return {"untuned": held_out(config, fold), "tuned": held_out(best, fold), "inner": inner, "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="tangent-space")
    parser.add_argument("--samplers", nargs="+", default=list(SAMPLERS))
    parser.add_argument("--subjects", type=int, default=9)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "tuning")
    args = parser.parse_args()
    torch.set_num_threads(1)
    print(
        "| Sampler | Best inner value | Untuned (%) | Tuned (%) | Gain, with its standard error | Seconds |\n"
        + "|---" * 6
        + "|"
    )
    for sampler in args.samplers:
        results = []
        for fold in list(folds("graz-2b"))[: args.subjects]:
            if not (path := args.out / f"{args.model}_{sampler}_{fold.name}.json").exists():
                write_text(path, json.dumps(run(load_config(args.model), fold, sampler)))
            results.append(json.loads(path.read_text()))
        mean = {key: np.mean([result[key] for result in results]) for key in results[0]}
        gains = 100 * np.array([result["tuned"] - result["untuned"] for result in results])
        error = gains.std() / np.sqrt(max(len(gains) - 1, 1))
        print(
            f"| {sampler} | {mean['inner']:.4f} | {100 * mean['untuned']:.1f} | {100 * mean['tuned']:.1f} "
            f"| {gains.mean():+.1f} ± {error:.1f} | {mean['seconds']:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
