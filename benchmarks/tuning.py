"""What a study gains on each person's unseen recordings, or which sampler searches best."""

import argparse
import json
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import eegdl
from benchmarks.tasks import data_folder, folds
from eegdl.config.request import load_request
from eegdl.data.opening.dataset import Dataset
from eegdl.experiment.resolve import resolve
from eegdl.files import write_text
from eegdl.tuning.samplers import SAMPLERS
from eegdl.tuning.search import Search
from eegdl.tuning.storage import Storage
from eegdl.tuning.study import objective_of

_TRAINING_FILES = {"peterson": 2, "graz-2b": 3}  # of each person's four


def saved(path, compute, *arguments):
    if not path.exists():
        write_text(path, json.dumps(compute(*arguments)))
    return json.loads(path.read_text())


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
    seconds, untuned = time.process_time() - start, eegdl.Decoder().fit(eegdl.read(train))
    found = {"tuned": scores(tuned.decoder, test), "untuned": scores(untuned, test)}
    return found | {"seconds": seconds, "kept": tuned.tuning["kept"]}


def with_error(values, digits=1):
    return f"{np.mean(values):+.{digits}f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f}"


def gains(args):
    results = {}
    for task, count in _TRAINING_FILES.items():
        files = sorted(data_folder().glob(f"{task}/*.fif"))
        for own in (files[k : k + 4] for k in range(0, len(files), 4)):
            path = args.out / f"{task}_{own[0].name[:6]}_{args.trials}.json"
            found = saved(path, study, own[:count], own[count:], args.trials, path.with_suffix(".journal"))
            results.setdefault(task, []).append(found)
    print("| People | Untuned (%) | Tuned (%) | Gain | Brier score (%) | Kept untuned | Seconds |\n" + "|---" * 7 + "|")
    for name, own in (results | {"all": [one for some in results.values() for one in some]}).items():
        before, after = (
            {key: np.array([one[side][key] for one in own]) for key in ("accuracy", "brier")}
            for side in ("untuned", "tuned")
        )
        print(
            f"| {name} | {100 * before['accuracy'].mean():.1f} | {100 * after['accuracy'].mean():.1f} "
            f"| {with_error(100 * (after['accuracy'] - before['accuracy']))} "
            f"| {with_error(100 * (after['brier'] - before['brier']) / before['brier'].mean())} "
            f"| {sum(one['tuned'] == one['untuned'] for one in own)} of {len(own)} "
            f"| {np.mean([one['seconds'] for one in own]):.0f} |"
        )


def searched(fold, sampler, seed, seconds):
    request = load_request("tangent-space", settings={"seed": seed})
    search = Search(objective_of(resolve("tune", [request], Dataset(fold.train, fold.test))))
    deadline = time.process_time() + seconds
    with tempfile.TemporaryDirectory() as folder:
        found = search.open(Storage(None, Path(folder), "benchmark"), sampler)
        while time.process_time() < deadline:
            search.run(found, len(found.trials) + 1)
        return {"gain": found.best_value - found.trials[0].value, "trials": len(found.trials)}


def samplers(args):
    people, results = (
        [fold for task in _TRAINING_FILES for fold in list(folds(task))[:4]],
        {name: [] for name in SAMPLERS},
    )
    for seed in range(args.seeds):
        for k, fold in enumerate(people):
            for name, own in results.items():
                own.append(saved(args.out / f"{name}_{k}_{seed}.json", searched, fold, name, seed, args.seconds))
    print("| Sampler | Gain in the inner value | Against random search | Trials |\n|---|---|---|---|")
    for name, own in results.items():
        found, random = (np.array([one["gain"] for one in some]) for some in (own, results["random"]))
        print(
            f"| `{name}` | {found.mean():.4f} | {with_error(found - random, 4)} "
            f"| {np.mean([one['trials'] for one in own]):.0f} |"
        )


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
