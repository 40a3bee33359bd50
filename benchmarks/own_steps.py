"""What the two examples of an own training step gain on people who were held out: python -m benchmarks.own_steps

Each is set beside the same network without its addition. The unlabelled trials are the training people's own.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import eegdl
from benchmarks.tasks import folds
from eegdl.data.trials import concatenate

_EXAMPLES = Path(__file__).parent.parent / "examples"
_VARIANTS = {
    "Adversarial, without the adversary": ("adversarial.py:Adversarial", {"strength": 0}),
    "Adversarial": ("adversarial.py:Adversarial", {}),
    "SelfSupervised, without pretraining": ("self_supervised.py:SelfSupervised", {"pretraining": 0}),
    "SelfSupervised": ("self_supervised.py:SelfSupervised", {}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore")
    people = [concatenate([fold.train, fold.test]) for fold in folds("peterson")]
    pairs = [(concatenate([other for other in people if other is not test]), test) for test in people]
    for name, (module, options) in _VARIANTS.items():
        scores = np.zeros((len(seeds), len(pairs)))
        for seed, person in np.ndindex(scores.shape):
            training, test = pairs[person]
            settings = {"seed": seed, **{f"voters.network.options.{key}": value for key, value in options.items()}}
            decoder = eegdl.Decoder(str(_EXAMPLES / module), settings=settings)
            scores[seed, person] = decoder.fit(training, unlabelled=training).score(test)
        print(f"| {name} | {100 * scores.mean():.1f} | {np.round(100 * scores.mean(0), 1).tolist()} |", flush=True)


if __name__ == "__main__":
    main()
