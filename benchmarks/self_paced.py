"""Commands without cues, on runs that chose no threshold; then a streamed step's time, and memory over an hour."""

import argparse
import resource
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import eegdl
from benchmarks.saving import saved
from benchmarks.tasks import data_folder
from eegdl.config.yaml_text import parse_yaml
from eegdl.data.opening.sources import open_recordings
from eegdl.data.options import ReadOptions

BUDGETS = {"peterson": 1, "physionet": 2}


def people(task):
    """Each one's training files and test files."""
    if task == "peterson":
        files = sorted(data_folder().glob("peterson/*.fif"))
        return [(files[k : k + 2], files[k + 2 : k + 4]) for k in range(0, len(files), 4)]
    folders = sorted(data_folder().glob("physionet/S*"))
    return [(sorted(folder.glob("*R0[48].edf")), sorted(folder.glob("*R12.edf"))) for folder in folders]


def train(task, files, test, settings, pool=None):
    decoder = eegdl.Decoder("self-paced", settings={"commands.false_per_minute": BUDGETS[task], **settings})
    return eegdl.train(files, decoder, test=test, pool=pool)


def event_scores(task, files, test, settings, pool):
    return train(task, files, test, settings, pool).commands


def row(task, results):
    def column(key):
        return [result[key] for result in results]

    right = 100 * np.average(column("right"), weights=column("n_cues"))
    wrong = 100 * np.average(column("wrong"), weights=column("n_cues"))
    chance = 100 * np.average([shifted["right"] for shifted in column("chance")], weights=column("n_cues"))
    false_rate = np.average(column("false_per_minute"), weights=column("idle_minutes"))
    delay = np.nanmedian([seconds or np.nan for seconds in column("median_delay")])
    return (
        f"| {task} | {BUDGETS[task]} | {right:.1f} | {wrong:.1f} | {false_rate:.2f} "
        f"| {max(column('false_per_minute')):.2f} | {chance:.1f} | {delay:.1f} "
        f"| {sum(column('usable'))} of {len(results)} |"
    )


def live(task):
    files, test = people(task)[0]
    (recording,) = open_recordings(test[:1], ReadOptions())
    signal, hop = recording.fetch(0, recording.n_samples, recording.rows), round(recording.sfreq / 4)
    with tempfile.TemporaryDirectory() as folder:
        decoder = eegdl.CommandDecoder(eegdl.export(train(task, files, test, {}), Path(folder, "model.onnx")).path)
    times, memory = np.zeros(4 * 3600), []
    for step in range(len(times)):
        first, start = step * hop % (signal.shape[1] - hop), time.perf_counter()
        decoder.push(signal[:, first : first + hop])
        times[step] = 0 if decoder.fault else time.perf_counter() - start
        if step in (240, len(times) - 1):
            memory.append(int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6)
    times = 1000 * times[times > 0]
    print(
        f"{task}, {len(signal)} channels: a step takes {np.median(times):.1f} ms (mean {times.mean():.1f}, 99th "
        f"percentile {np.quantile(times, 0.99):.1f}); {memory[0]:.1f} MB after a minute, {memory[1]:.1f} after an hour"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=list(BUDGETS), choices=BUDGETS)
    parser.add_argument("--live", action="store_true", help="time the stream instead")
    parser.add_argument("--pool", action="store_true", help="with the other people's training runs")
    parser.add_argument("--runs", type=int, default=2, help="train on only the first so many")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "self-paced")
    args = parser.parse_args()
    settings = {key: parse_yaml(value, key) for key, value in (item.split("=", 1) for item in args.set)}
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if not args.live:
        print("| Task | Budget | Right | Wrong | False a minute | The worst person's | Chance | Delay | Good enough |")
    for task in args.tasks:
        if args.live:
            live(task)
            continue
        results = []
        for files, test in people(task):
            others = [file for theirs, _ in people(task) if theirs != files for file in theirs]
            variant = " ".join(["pool" if args.pool else "default", f"{args.runs} runs", *args.set])
            path = args.out / variant / f"{files[0].stem}.json"
            pool = others if args.pool else None
            results.append(saved(path, event_scores, task, files[: args.runs], test, settings, pool))
        print(row(task, results), flush=True)


if __name__ == "__main__":
    main()
