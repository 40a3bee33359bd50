"""One decision on a 22-channel, 4 s trial in ONNX Runtime on one thread, and memory over an hour of streaming."""

import argparse
import itertools
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.timing import memory
from eegdl import Trials
from eegdl.config.catalog import load_config, with_settings
from eegdl.decoder.fitting import fit_model
from eegdl.deploy.export import export_model, export_stateful
from eegdl.deploy.runtime import open_predictor
from eegdl.deploy.stateful.interface import Wishes, interface_for
from eegdl.online.decoder import OnlineDecoder, OnlineOptions
from eegdl.online.state import size_of

RNG = np.random.default_rng(0)


def milliseconds(work, count):
    times = []
    for _ in range(count + 20):
        start = time.perf_counter()
        work()
        times.append(1000 * (time.perf_counter() - start))
    return "{:.2f} | {:.2f}".format(*np.percentile(times[20:], [50, 99]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["default", "csp-lda", "tangent-space", *peers.EPOCHS])
    parser.add_argument("--minutes", type=int, default=60, help="of signal, streamed through the first model")
    parser.add_argument("--keep", type=Path, help="a folder in which exports are kept for the next run")
    args = parser.parse_args()
    trials = Trials.from_array(1e-5 * RNG.standard_normal((32, 22, 1000)), np.arange(32) % 4, sfreq=250)
    with tempfile.TemporaryDirectory() as scratch:
        files = {name: (args.keep or Path(scratch)) / f"{name}.onnx" for name in args.models}
        for name, file in files.items():
            if not file.exists():
                config = peers.peer(name, "graz-2a", 32).config() if name in peers.EPOCHS else load_config(name)
                model = fit_model(with_settings(config, {"training.epochs": 1}), trials)
                export_model(model, file)
                if name == args.models[0]:
                    interface = interface_for(model.info, Wishes(step=0.5), highest_hertz=30)
                    export_stateful(model, file.with_suffix(".stateful.onnx"), interface)
        stateful = open_predictor(files[args.models[0]].with_suffix(".stateful.onnx"))
        predictors = {name: open_predictor(file) for name, file in files.items()}
    print("| Model | Median (ms) | 99th percentile (ms) |\n|---|---|---|")
    for name, predictor in predictors.items():
        print(
            f"| {name} | {milliseconds(lambda predictor=predictor: predictor.run(trials.data[:1]), 1000)} |", flush=True
        )
    decoder, sizes = OnlineDecoder(predictors[args.models[0]], trials.channels, 250, 1.0, OnlineOptions()), []

    def half_second():
        decoder.push(1e-5 * RNG.standard_normal((22, 125)))

    print(f"| {args.models[0]}, a streamed step with checks and online alignment | {milliseconds(half_second, 300)} |")
    state = np.zeros(size_of(stateful.layout), np.float32)
    windows = itertools.cycle(trials.data)

    def stateful_step():
        state[:] = stateful.run(next(windows), state)["next_state"]

    print(f"| {args.models[0]}, a step of the stateful export | {milliseconds(stateful_step, 300)} |")
    for _ in range(args.minutes):
        for _ in range(120):
            half_second()
        sizes.append(memory())
    if sizes:
        print(
            f"Resident memory: {sizes[0]:.1f} MB after one minute of signal, {sizes[-1]:.1f} after "
            f"{len(sizes)}, at most {max(sizes):.1f}"
        )


if __name__ == "__main__":
    main()
