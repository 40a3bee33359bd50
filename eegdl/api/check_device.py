"""`eegdl check-device`: does a device give the CPU's results, and how much sooner?"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from eegdl.config.request import load_request
from eegdl.data.simulate import simulate
from eegdl.data.splits import make_splits
from eegdl.decoder.fitting import Fit, fit_model, fit_models
from eegdl.decoder.model import Model, as_tensor
from eegdl.layers import FilterBank, FormulaPooling, RegularisedCSP
from eegdl.training.arithmetic import without_tf32
from eegdl.training.devices import find_device


@dataclass(frozen=True)
class Row:
    """difference: between the two results; it must be within `allowed`."""

    work: str
    cpu_seconds: float
    device_seconds: float
    difference: float
    allowed: float

    @property
    def agrees(self) -> bool:
        return self.difference <= self.allowed


def _compared(work: str, run: Callable[[str], Any], device: str, allowed: float) -> Row:
    """Each result is brought to the host, so the device has finished when the clock stops."""
    results = []
    seconds = []
    for name in ("cpu", device):
        start = time.perf_counter()
        results.append(np.asarray(run(name)))
        seconds.append(time.perf_counter() - start)
    return Row(work, seconds[0], seconds[1], float(np.abs(results[0] - results[1]).max()), allowed)


def check_device(device: str, n_trials: int, steps: int) -> Iterator[Row]:
    """On a simulated recording. Another device draws other dropout masks, so a fit is compared by accuracy."""
    device = str(find_device(device))
    trials = simulate(n_trials, depth=0.6)
    test = simulate(100, depth=0.6, seed=1)
    models: dict[str, Model] = {}

    def fit(name: str, steps: int = steps) -> float:
        config = load_request(settings={"training.device": name, "training.steps": steps}).config
        models[name] = fit_model(config, trials)
        return float(np.mean(models[name].predict_proba(test).argmax(1) == test.targets))

    def folds(name: str) -> float:
        config = load_request(settings={"training.device": name, "training.steps": steps}).config
        fitted = fit_models([Fit.alone(config, trials[split.train]) for split in make_splits(trials, "kfold")])
        return float(np.mean([model.predict_proba(test).argmax(1) == test.targets for model in fitted]))

    @without_tf32()
    def predict(name: str) -> np.ndarray:
        models["cpu"].ensemble.to(name)
        return models["cpu"].predict_proba(test)

    @without_tf32()
    def gradient(name: str) -> np.ndarray:
        bank = FilterBank([(8, 13), (16, 26)], trials.sfreq, stride=2, learnable=True).to(name)
        bands = bank(as_tensor(1e5 * trials.data[:64], name))
        targets = torch.from_numpy(trials.targets[:64]).to(name)
        energy = FormulaPooling(5).to(name)(RegularisedCSP(2, 2)(bands, targets) @ bands).square().mean((-1, -2))
        (energy.log() * (2 * targets[:, None, None] - 1)).mean(0).square().sum().backward()
        assert bank.shift.grad is not None
        return (bank.shift.grad / bank.shift.grad.abs().max()).cpu().numpy()

    for name in ("cpu", device):  # imports, and each side's first launches, are not timed
        fit(name, 1)
    yield _compared(f"Fitting the default on {n_trials} trials: accuracy", fit, device, 0.1)
    yield _compared("Five folds at once: accuracy", folds, device, 0.1)
    yield _compared("Predicting 100 trials with one model: probabilities", predict, device, 1e-3)
    yield _compared("Band edges' gradient through CSP and formula pooling", gradient, device, 1e-2)
