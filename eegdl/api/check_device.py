"""Checks that a device gives the CPU's results, and times both, for `eegdl check-device`."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch

from eegdl.api.model_argument import request_of
from eegdl.config.schema import Config
from eegdl.data.simulate import simulate
from eegdl.data.splits import make_splits
from eegdl.data.trials import Trials
from eegdl.decoder.fitting import Fit, fit_model, fit_models
from eegdl.decoder.model import Model, as_tensor
from eegdl.experiment.backbones import with_backbones
from eegdl.layers import FilterBank, FormulaPooling, RegularisedCSP
from eegdl.training.arithmetic import without_tf32
from eegdl.training.devices import find_device

_SIMULATED_DEPTH = 0.6
_TEST_TRIALS = 100
_GRADIENT_TRIALS = 64
_GRADIENT_INPUT_SCALE = 1e5  # from volts to values near 1

# The largest differences between the two results that count as agreement.
_ACCURACY_TOLERANCE = 0.1
_PROBABILITY_TOLERANCE = 1e-3
_GRADIENT_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Comparison:
    """One piece of work on the CPU and on the device. difference: the largest between the two results."""

    work: str
    cpu_seconds: float
    device_seconds: float
    difference: float
    allowed: float

    @property
    def agrees(self) -> bool:
        return self.difference <= self.allowed


def _timed(run: Callable[[str], float | np.ndarray], device: str) -> tuple[np.ndarray, float]:
    """Return the result and the seconds. The result is on the host, so the device has finished when the clock stops."""
    start = time.perf_counter()
    result = np.asarray(run(device))
    return result, time.perf_counter() - start


def _compare(work: str, run: Callable[[str], float | np.ndarray], device: str, allowed: float) -> Comparison:
    cpu_result, cpu_seconds = _timed(run, "cpu")
    device_result, device_seconds = _timed(run, device)
    difference = float(np.abs(cpu_result - device_result).max())
    return Comparison(work, cpu_seconds, device_seconds, difference, allowed)


def _is_right(model: Model, test: Trials) -> np.ndarray:
    return model.predict_proba(test).argmax(1) == test.targets


class _Workloads:
    """The pieces of work that are compared, on a simulated recording. Each takes the name of a device."""

    def __init__(self, n_trials: int, steps: int, model: str, pretrained: str | None) -> None:
        self.steps = steps
        self.trials = simulate(n_trials, depth=_SIMULATED_DEPTH)
        self.test = simulate(_TEST_TRIALS, depth=_SIMULATED_DEPTH, seed=1)
        self.models: dict[str, Model] = {}  # the latest that `fit` has made on each device
        self.request = with_backbones(request_of(model, None, pretrained), self.trials.sfreq)

    def _config(self, device: str, steps: int) -> Config:
        """Return the model's config, with so many steps in place of its own length."""
        settings = {"training.device": device, "training.steps": steps, "training.epochs": None}
        return self.request.with_settings(settings).config

    def fit(self, device: str, steps: int | None = None) -> float:
        """Fit the model, and return its accuracy."""
        config = self._config(device, self.steps if steps is None else steps)
        self.models[device] = fit_model(config, self.trials)
        return float(np.mean(_is_right(self.models[device], self.test)))

    def fit_folds(self, device: str) -> float:
        """Fit the model on five folds at once, and return the mean accuracy."""
        config = self._config(device, self.steps)
        fits = [Fit.alone(config, self.trials[split.train]) for split in make_splits(self.trials, "kfold")]
        return float(np.mean([_is_right(model, self.test) for model in fit_models(fits)]))

    @without_tf32()
    def predict(self, device: str) -> np.ndarray:
        """Return the probabilities that the model which was fitted on the CPU gives on this device."""
        model = self.models["cpu"]
        model.ensemble.to(device)
        return model.predict_proba(self.test)

    @without_tf32()
    def band_gradient(self, device: str) -> np.ndarray:
        """Return the gradient of a loss with respect to the band edges, scaled to a largest magnitude of 1.

        The loss is the sum over features of mean(s log E)², where the mean is over trials, E is a feature's energy
        after CSP and formula pooling, and s is -1 or 1 by the trial's class.
        """
        bank = FilterBank([(8, 13), (16, 26)], self.trials.sfreq, stride=2, learnable=True).to(device)
        bands = bank(as_tensor(_GRADIENT_INPUT_SCALE * self.trials.data[:_GRADIENT_TRIALS], device))
        targets = torch.from_numpy(self.trials.targets[:_GRADIENT_TRIALS]).to(device)
        pooling = FormulaPooling(5).to(device)
        spatial_filters = RegularisedCSP(2, 2)(bands, targets)
        energy = pooling(spatial_filters @ bands).square().mean((-1, -2))
        signs = 2 * targets[:, None, None] - 1
        loss = (energy.log() * signs).mean(0).square().sum()
        loss.backward()
        gradient = bank.shift.grad
        assert gradient is not None
        return (gradient / gradient.abs().max()).cpu().numpy()


def check_device(
    device: str, n_trials: int, steps: int, model: str = "default", pretrained: str | None = None
) -> Iterator[Comparison]:
    """Yield each comparison when it is done. A fit is compared by accuracy, as a device draws other dropout masks."""
    device = str(find_device(device))
    work = _Workloads(n_trials, steps, model, pretrained)
    for name in ("cpu", device):  # imports, and each side's first launches, are not timed
        work.fit(name, steps=1)
    subject = "the default" if model == "default" else model
    yield _compare(f"Fitting {subject} on {n_trials} trials: accuracy", work.fit, device, _ACCURACY_TOLERANCE)
    yield _compare("Five folds at once: accuracy", work.fit_folds, device, _ACCURACY_TOLERANCE)
    yield _compare(
        f"Predicting {_TEST_TRIALS} trials with one model: probabilities", work.predict, device, _PROBABILITY_TOLERANCE
    )
    yield _compare(
        "Band edges' gradient through CSP and formula pooling", work.band_gradient, device, _GRADIENT_TOLERANCE
    )
