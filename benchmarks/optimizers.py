"""The eight functions of Naebi et al. (2021): 35 dimensions, 40 members x 400 generations, median of 30 seeds."""

import argparse
import json
from pathlib import Path

import numpy as np
from cmaes import CMA
from threadpoolctl import threadpool_limits

from eegdl.files import write_text
from eegdl.optimize.subsets import OPTIMIZERS

DIMENSIONS, MEMBERS, GENERATIONS = 35, 40, 400
INDEX = np.arange(1, DIMENSIONS + 1)


def schwefel(x):
    """With its optimum moved to 0. Beyond its usual box it falls without end, so there it is held and penalised."""
    z = x + 420.968746
    inside = np.clip(z, -500, 500)
    return (418.9828872724338 - inside * np.sin(np.sqrt(abs(inside))) + (z - inside) ** 2 / 100).sum(-1)


# name: half the width of the box, and a function whose minimum of 0 lies at the origin
FUNCTIONS = {
    "Sphere": (100, lambda x: (x**2).sum(-1)),
    "SumSquares": (10, lambda x: (INDEX * x**2).sum(-1)),
    "Rosenbrock": (30, lambda x: (100 * (x[:, 1:] + 1 - (x[:, :-1] + 1) ** 2) ** 2 + x[:, :-1] ** 2).sum(-1)),
    "Schwefel 2.22": (10, lambda x: abs(x).sum(-1) + abs(x).prod(-1)),
    "Rastrigin": (10, lambda x: (x**2 + 10 - 10 * np.cos(2 * np.pi * x)).sum(-1)),
    "Schwefel": (500, schwefel),
    "Ackley": (
        32.768,
        lambda x: 20 + np.e - 20 * np.exp(-0.2 * np.sqrt((x**2).mean(-1))) - np.exp(np.cos(2 * np.pi * x).mean(-1)),
    ),
    "Griewank": (600, lambda x: 1 + (x**2).sum(-1) / 4000 - np.cos(x / np.sqrt(INDEX)).prod(-1)),
}
USUAL_OPTIMUM = {"Rosenbrock": 1.0, "Schwefel": 420.968746}
NAMES = ("bga1", "bga2", "bga3", "bga4", "ga", "pso", "qga", "cma-es")


def run(optimizer: str, name: str, shifted: bool, seed: int) -> float:
    half, function = FUNCTIONS[name]
    rng = np.random.default_rng([seed, 1])
    optimum = rng.uniform(-0.8 * half, 0.8 * half, DIMENSIONS) if shifted else USUAL_OPTIMUM.get(name, 0.0)
    if optimizer != "cma-es":
        search = OPTIMIZERS[optimizer](np.full(DIMENSIONS, -half), half, members=MEMBERS, seed=seed)
        return search.minimize(lambda x: function(x - optimum), GENERATIONS)[1]
    cma, best = CMA(rng.uniform(-half, half, DIMENSIONS), 0.4 * half, population_size=MEMBERS, seed=seed), np.inf
    for _ in range(GENERATIONS):
        axes, lengths = cma._eigen_decomposition()  # what `ask` does, for the whole generation at once
        points = cma.mean + cma._sigma * (rng.standard_normal((MEMBERS, DIMENSIONS)) * lengths) @ axes.T
        values = function(np.abs((points - half) % (4 * half) - 2 * half) - half - optimum)  # mirrored into the box
        best = min(best, values.min())
        cma.tell(list(zip(points, values, strict=True)))
    return float(best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "optimizers.json")
    args = parser.parse_args()
    threadpool_limits(1)
    results = json.loads(args.out.read_text()) if args.out.exists() else {}
    for place in ("Shifted", "Centred"):
        print(f"\n| {place} | " + " | ".join(NAMES) + " |\n" + "|---" * (len(NAMES) + 1) + "|")
        for name in FUNCTIONS:
            keys = {optimizer: f"{place} {name} {optimizer} {args.seeds}" for optimizer in NAMES}
            for optimizer, key in keys.items():
                if key not in results:
                    results[key] = [run(optimizer, name, place == "Shifted", seed) for seed in range(args.seeds)]
                    write_text(args.out, json.dumps(results))
            print(
                f"| {name} | " + " | ".join(f"{np.median(results[key]):.3g}" for key in keys.values()) + " |",
                flush=True,
            )


if __name__ == "__main__":
    main()
