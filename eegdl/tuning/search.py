"""The search itself: inner folds on the training trials, pruning, and a study that several processes can share."""

import contextlib
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna.trial import FrozenTrial, TrialState

from eegdl.config.catalog import with_settings
from eegdl.config.schema import Config
from eegdl.config.voters import BUILT_IN
from eegdl.data.trials import Trials
from eegdl.decoder.fitting import Fit, StageCache, fit_models, view
from eegdl.errors import EegdlError, suggestion
from eegdl.evaluation.folds import held_out_probabilities
from eegdl.evaluation.splits import clean_pool, inner_splits
from eegdl.tuning.sampler import BGASampler
from eegdl.tuning.space import Space
from eegdl.tuning.storage import fixed_settings, open_study

SAMPLERS: dict[str, Callable[..., optuna.samplers.BaseSampler]] = {
    "bga": BGASampler,
    "tpe": optuna.samplers.TPESampler,
    "cmaes": lambda seed: optuna.samplers.CmaEsSampler(seed=seed, warn_independent_sampling=False),
    "random": optuna.samplers.RandomSampler,
}
_DONE = (TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL)


def check_sampler(name: str) -> None:
    if name not in SAMPLERS:
        raise EegdlError(f"Unknown sampler '{name}'. {suggestion(name, SAMPLERS)}")


class _Numbered(optuna.samplers.BaseSampler):
    """Gives trial 0 the untuned values, and seeds the named sampler afresh by each trial's number.

    A seeded sampler starts the same sequence in every process, so a resumed or shared study would repeat trials.
    """

    def __init__(self, name: str, space: Space) -> None:
        self.name, self.seed, self.space = name, space.config.seed, space
        self.inner = SAMPLERS[name](seed=self.seed)

    def before_trial(self, study: optuna.Study, trial: FrozenTrial) -> None:
        if self.name != "bga":  # which is seeded so already
            self.inner = SAMPLERS[self.name](seed=(self.seed * 100_003 + trial.number) % 2**31)
        self.inner.before_trial(study, trial)

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> dict[str, Any]:
        return self.inner.infer_relative_search_space(study, trial) if trial.number else {}

    def sample_relative(self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, Any]) -> dict[str, Any]:
        return self.inner.sample_relative(study, trial, search_space) if search_space else {}

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, param_name: str, param_distribution: Any
    ) -> Any:
        if trial.number == 0:
            return self.space.untuned()[param_name]
        return self.inner.sample_independent(study, trial, param_name, param_distribution)


class Search:
    """A trial's value is one less its Brier score on the inner folds: finer than accuracy on a few dozen trials."""

    def __init__(self, space: Space, trials: Trials, pool: Trials | None = None, folds: int = 3) -> None:
        self.space, self.config = space, space.config
        self.folds = []
        for split in inner_splits(trials, folds, self.config.seed):
            train, test = trials[split.train], trials[split.test]
            self.folds.append((train, test, clean_pool(pool, train, test), StageCache()))
        self.identity = {
            "data": [trials.fingerprint(), pool and pool.fingerprint()],
            "space": {key: optuna.distributions.distribution_to_json(d) for key, d in space.distributions.items()},
            "settings": fixed_settings(self.config, folds),
        }

    def open(self, folder: Path, storage: str | None, name: str, sampler: str) -> optuna.Study:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        pruner = optuna.pruners.PercentilePruner(20, n_startup_trials=3)
        choices = {"sampler": _Numbered(sampler, self.space), "pruner": pruner}
        study = open_study(storage, folder, name, self.identity, self.space.is_default, **choices)
        if (stored := study.user_attrs["eegdl"]["space"]) != self.identity["space"]:
            self.space.distributions = {key: optuna.distributions.json_to_distribution(d) for key, d in stored.items()}
        return study

    def _evaluate(self, trial: optuna.Trial, config: Config) -> float:
        """Folds that can train as one network do. Others run in turn, and a poor trial is pruned between them."""
        networks, values, hits = config.networks.values(), list[float](), []
        stacks = networks and all(network.module in BUILT_IN for network in networks)
        for folds in [self.folds] if stacks else [[fold] for fold in self.folds]:
            models = fit_models(
                [Fit(config, view(train, config), pool, cache=cache) for train, _, pool, cache in folds]
            )
            for model, (_, test, _, _) in zip(models, folds, strict=True):
                probabilities = held_out_probabilities(model, view(test, config))
                values.append(1 - np.square(probabilities - np.eye(len(test.classes))[test.targets]).sum(1).mean())
                hits.append(np.mean(probabilities.argmax(1) == test.targets))
                trial.report(float(np.mean(values)), len(values) - 1)
            if len(values) < len(self.folds) and trial.should_prune():
                raise optuna.TrialPruned
        trial.set_user_attr("accuracy", float(np.mean(hits)))
        return float(np.mean(values))

    def _attempt(self, study: optuna.Study, device: str) -> FrozenTrial:
        trial = study.ask(self.space.distributions)
        try:
            config = self.space.apply(trial.params) if trial.number else self.config
            return study.tell(trial, self._evaluate(trial, with_settings(config, {"training.device": device})))
        except optuna.TrialPruned:
            return study.tell(trial, state=TrialState.PRUNED)
        except (EegdlError, RuntimeError, np.linalg.LinAlgError) as error:  # a diverging trial fails alone
            trial.set_user_attr("error", str(error))
            return study.tell(trial, state=TrialState.FAIL)

    def run(
        self,
        study: optuna.Study,
        n_trials: int,
        timeout: float | None = None,
        on_trial: Callable[[FrozenTrial], None] = lambda trial: None,
        device: str | None = None,
    ) -> None:
        """Go on until the study, with all its workers, has `n_trials` finished trials, or time is up."""
        deadline = time.monotonic() + (np.inf if timeout is None else timeout)
        while len(finished := study.get_trials(deepcopy=False, states=_DONE)) < n_trials:
            if time.monotonic() > deadline and any(trial.state == TrialState.COMPLETE for trial in finished):
                break
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the final fit tells what matters, once
                done = self._attempt(study, device or self.config.training.device)
            on_trial(done)

    def best(self, study: optuna.Study) -> Config:
        if not study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,)):
            errors = [trial.user_attrs["error"] for trial in study.trials if "error" in trial.user_attrs]
            raise EegdlError(f"No tuning trial completed.{' The first failed with: ' + errors[0] if errors else ''}")
        return self.space.apply(study.best_params) if study.best_trial.number else self.config


def summary(study: optuna.Study) -> dict[str, Any]:
    """The study's history and the importance of each setting, for the report."""
    trials, importances = study.get_trials(states=_DONE), {}
    if sum(trial.state == TrialState.COMPLETE for trial in trials) >= 4:
        with warnings.catch_warnings(), contextlib.suppress(RuntimeError, ValueError):
            warnings.simplefilter("ignore")
            importances = optuna.importance.get_param_importances(study)
    return {
        "best_trial": study.best_trial.number,
        "best_params": {k: json.loads(v) if isinstance(v, str) else v for k, v in study.best_params.items()}
        if study.best_trial.number
        else {},
        "history": [{"trial": t.number, "state": t.state.name.lower(), "value": t.value} for t in trials],
        "importances": {key: float(value) for key, value in importances.items()},
    }
