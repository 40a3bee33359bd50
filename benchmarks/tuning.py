"""What a study gains on each person's unseen recordings, or which sampler searches best."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import eegdl
from benchmarks.saving import saved
from benchmarks.tasks import data_folder, folds
from eegdl.config.request import load_request
from eegdl.data.opening.dataset import Dataset
from eegdl.experiment.resolve import resolve
from eegdl.tuning.samplers import SAMPLERS
from eegdl.tuning.search import Search
from eegdl.tuning.storage import Storage
from eegdl.tuning.study import objective_of

_TRAINING_FILES = {"peterson": 2, "graz-2b": 3}  # of each person's four


def scores(decoder, files):
    test = eegdl.read(files, window=decoder.model_.info.signal.window)
    errors = decoder.predict_proba(test) - (test.labels[:, None] == decoder.classes_)
    return {
        "accuracy": float(np.mean(decoder.predict(test) == test.labels)),
        "brier": float(np.square(errors).sum(1).mean()),
    }


def study(train, test, trials, journal):
    start = time.process_time()
    tuned = eegdl.tune(train, test=test, trials=trials, storage=str(journal))
    seconds = time.process_time() - start
    untuned = eegdl.Decoder().fit(eegdl.read(train))
    return {
        "tuned": scores(tuned.decoder, test),
        "untuned": scores(untuned, test),
        "seconds": seconds,
        "kept": tuned.tuning["kept"],
    }


def with_error(values, digits=1):
    return f"{np.mean(values):+.{digits}f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f}"


def column(studies, side, key):
    """side: `tuned` or `untuned`."""
    return np.array([result[side][key] for result in studies])


def gain_row(name, studies):
    before = 100 * column(studies, "untuned", "accuracy")
    after = 100 * column(studies, "tuned", "accuracy")
    brier_before = column(studies, "untuned", "brier")
    brier_change = 100 * (column(studies, "tuned", "brier") - brier_before) / brier_before.mean()
    n_untuned = sum(result["tuned"] == result["untuned"] for result in studies)
    seconds = np.mean([result["seconds"] for result in studies])
    return (
        f"| {name} | {before.mean():.1f} | {after.mean():.1f} | {with_error(after - before)} "
        f"| {with_error(brier_change)} | {n_untuned} of {len(studies)} | {seconds:.0f} |"
    )


def gains(args):
    results = {task: [] for task in _TRAINING_FILES}
    for task, count in _TRAINING_FILES.items():
        all_files = sorted(data_folder().glob(f"{task}/*.fif"))
        for first in range(0, len(all_files), 4):
            files = all_files[first : first + 4]
            path = args.out / f"{task}_{files[0].name[:6]}_{args.trials}.json"
            result = saved(path, study, files[:count], files[count:], args.trials, path.with_suffix(".journal"))
            results[task].append(result)
    results["all"] = [result for task in _TRAINING_FILES for result in results[task]]
    print("| People | Untuned (%) | Tuned (%) | Gain | Brier score (%) | Kept untuned | Seconds |\n" + "|---" * 7 + "|")
    for name, studies in results.items():
        print(gain_row(name, studies))


def searched(fold, sampler, seed, seconds):
    request = load_request("tangent-space", settings={"seed": seed})
    search = Search(objective_of(resolve("tune", [request], Dataset(fold.train, fold.test))))
    deadline = time.process_time() + seconds
    with tempfile.TemporaryDirectory() as folder:
        opened = search.open(Storage(None, Path(folder), "benchmark"), sampler)
        while time.process_time() < deadline:
            search.run(opened, len(opened.trials) + 1)
        return {"gain": opened.best_value - opened.trials[0].value, "trials": len(opened.trials)}


def samplers(args):
    people = [fold for task in _TRAINING_FILES for fold in list(folds(task))[:4]]
    results = {name: [] for name in SAMPLERS}
    for seed in range(args.seeds):
        for k, fold in enumerate(people):
            for name, searches in results.items():
                searches.append(saved(args.out / f"{name}_{k}_{seed}.json", searched, fold, name, seed, args.seconds))
    print("| Sampler | Gain in the inner value | Against random search | Trials |\n|---|---|---|---|")
    random_gain = np.array([search["gain"] for search in results["random"]])
    for name, searches in results.items():
        gain = np.array([search["gain"] for search in searches])
        n_trials = np.mean([search["trials"] for search in searches])
        print(f"| `{name}` | {gain.mean():.4f} | {with_error(gain - random_gain, 4)} | {n_trials:.0f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="?", default="gains", choices=["gains", "samplers"])
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--seeds", type=int, default=3, help="for the samplers")
    parser.add_argument("--seconds", type=float, default=10, help="of processor time for each sampler's study")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "tuning")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    threadpool_limits(1)
    {"gains": gains, "samplers": samplers}[args.what](args)


if __name__ == "__main__":
    main()
