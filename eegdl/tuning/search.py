"""The search itself: inner folds on the training trials, pruning, and a study that several processes can share."""

import base64
import contextlib
import json
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import optuna
from optuna.trial import FrozenTrial, TrialState

from eegdl.config.schema import Config
from eegdl.config.voters import BUILT_IN
from eegdl.data.splits import Split, clean_pool, inner_splits, subjects_own_splits
from eegdl.data.trials import Trials
from eegdl.decoder.fitting import Fit, StageCache, fit_models, view
from eegdl.errors import EegdlError
from eegdl.experiment.loop import held_out_probabilities
from eegdl.tuning.ensemble import Choice, can_merge, choose, losses, merge
from eegdl.tuning.samplers import Numbered
from eegdl.tuning.space import Space
from eegdl.tuning.storage import fixed_settings, open_study

_DONE = (TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL)
_LEVELS = 65535  # of a stored probability
_RECOMPUTED = 3  # of the trials of an earlier release, which kept no predictions


class _Fold(NamedTuple):
    train: Trials
    test: Trials
    pool: Trials | None
    cache: StageCache


def _is_untuned(trial: FrozenTrial) -> bool:
    return bool(trial.number == 0 or trial.user_attrs.get("untuned"))


def _has_untuned(trials: list[FrozenTrial]) -> bool:
    return any(map(_is_untuned, trials))


class Search:
    """A trial's value is one less its Brier score on the inner folds: finer than accuracy on a few dozen trials.

    Several subjects are each scored on their own folds, unless `across` them.
    """

    def __init__(
        self, space: Space, trials: Trials, pool: Trials | None = None, folds: int = 3, across: bool = False
    ) -> None:
        self.space, self.config, self.with_pool = space, space.config, pool is not None
        own = None if across else subjects_own_splits(trials, folds, self.config.seed)
        self.by_subject, groups = own is not None, own or [inner_splits(trials, folds, self.config.seed)]

        def fold(split: Split) -> _Fold:
            train, test = trials[split.train], trials[split.test]
            return _Fold(train, test, clean_pool(pool, train, test), StageCache())

        self.subjects = [[fold(split) for split in splits] for splits in groups]
        tested = np.concatenate([split.test for splits in groups for split in splits])
        self.goals, self.blocks = np.eye(len(trials.classes))[trials.targets[tested]], trials.origin.blocks()[tested]
        self.n_trials = len(trials) // len(groups)
        self.identity = {
            "data": [trials.fingerprint(), pool and pool.fingerprint()],
            "space": {key: optuna.distributions.distribution_to_json(d) for key, d in space.distributions.items()},
            "settings": fixed_settings(self.config, folds),
        }

    def open(self, folder: Path, storage: str | None, name: str, sampler: str) -> optuna.Study:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        pruner = optuna.pruners.PercentilePruner(20, n_startup_trials=3)
        choices = {"sampler": Numbered(sampler, self.config.seed), "pruner": pruner}
        study = open_study(storage, folder, name, self.identity, self.space.is_default, **choices)
        if (stored := study.user_attrs["eegdl"]["space"]) != self.identity["space"]:
            self.space.distributions = {key: optuna.distributions.json_to_distribution(d) for key, d in stored.items()}
            self.space.starts = []
        return study

    def _predict(self, config: Config, folds: list[_Fold]) -> np.ndarray:
        config = self.space.windowed(config)
        if self.by_subject:  # whose aligned trials would otherwise pile up
            folds = [fold._replace(cache=StageCache()) for fold in folds]
        models = fit_models([Fit(config, view(fold.train, config), fold.pool, cache=fold.cache) for fold in folds])
        tests = (view(fold.test, config) for fold in folds)
        return np.concatenate(list(map(held_out_probabilities, models, tests)))

    def _steps(self, config: Config) -> Iterator[np.ndarray]:
        """Ever better grounds to judge a config on; the last are all its predictions.

        Those are subject after subject; or the quick voters before all; or fold after fold.
        """
        config, networks = config.taking_part(self.with_pool), self.config.networks
        if self._screens(config):
            yield (first := self._predict(config.without(config.networks), self.subjects[0]))
            yield self._predict(config, self.subjects[0]) if config.networks else first
            return
        stacks = networks and all(network.module in BUILT_IN for network in networks.values())
        parts = []
        for folds in self.subjects if stacks or self.by_subject else [[fold] for fold in self.subjects[0]]:
            parts.append(self._predict(config, folds))
            yield np.concatenate(parts)

    def _value(self, predictions: np.ndarray) -> float:
        return float(1 - losses(predictions, self.goals[: len(predictions)]).mean())

    def _evaluate(self, trial: optuna.Trial, config: Config, spared: bool) -> float:
        """A trial that is pruned before its networks still leaves what its other voters predicted."""
        for step, predictions in enumerate(self._steps(config)):
            trial.report(self._value(predictions), step)
            if whole := len(predictions) == len(self.goals):
                stored = np.rint(predictions * _LEVELS).astype("<u2").tobytes()
                trial.set_user_attr("predictions", base64.b64encode(stored).decode())
            more = not whole or (step == 0 and self._screens(config) and config.taking_part(self.with_pool).networks)
            if more and not spared and trial.should_prune():
                raise optuna.TrialPruned
        trial.set_user_attr("accuracy", float(np.mean(predictions.argmax(1) == self.goals.argmax(1))))
        return self._value(predictions)

    def _screens(self, config: Config) -> bool:
        """Whether its quick voters are tried before the networks."""
        quick = config.without(config.networks).needs_labels
        return bool(self.config.networks) and quick and not self.with_pool and not self.by_subject

    def _attempt(self, study: optuna.Study, device: str, untuned: bool) -> FrozenTrial:
        assert isinstance(study.sampler, Numbered)
        study.sampler.start = (lambda number: self.space.start(0)) if untuned else self.space.start
        trial = study.ask(self.space.distributions)
        if untuned := untuned or trial.number == 0:
            trial.set_user_attr("untuned", True)
        try:
            config = self.config if untuned else self.space.apply(trial.params)
            return study.tell(trial, self._evaluate(trial, config.with_training(device=device), spared=untuned))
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
        """Go on until the study, with all its workers, has `n_trials` finished trials, or time is up.

        If trial 0 was interrupted, or is another worker's and still running, the last is the untuned config again.
        """
        deadline = time.monotonic() + (np.inf if timeout is None else timeout)
        while True:
            finished = study.get_trials(deepcopy=False, states=_DONE)
            late = time.monotonic() > deadline and any(trial.state == TrialState.COMPLETE for trial in finished)
            if (late or len(finished) >= n_trials) and _has_untuned(finished):
                break
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the final fit tells what matters, once
                untuned = (late or len(finished) >= n_trials - 1) and not _has_untuned(finished)
                done = self._attempt(study, device or self.config.training.device, untuned)
            on_trial(done)

    def _config_of(self, trial: FrozenTrial) -> Config:
        config = self.config if _is_untuned(trial) else self.space.apply(trial.params)
        return config.without(config.networks) if trial.state == TrialState.PRUNED else config

    def _predictions_of(self, trial: FrozenTrial) -> np.ndarray:
        if "predictions" not in trial.user_attrs:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return np.concatenate([self._predict(self._config_of(trial), folds) for folds in self.subjects])
        stored = np.frombuffer(base64.b64decode(trial.user_attrs["predictions"]), "<u2")
        return stored.reshape(self.goals.shape) / _LEVELS

    def best(self, study: optuna.Study, single: bool = False) -> tuple[Config, Choice]:
        """The model to keep. If the untuned config failed, that is the best trial's."""
        if not (complete := study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,))):
            errors = [trial.user_attrs["error"] for trial in study.trials if "error" in trial.user_attrs]
            raise EegdlError(f"No tuning trial completed.{' The first failed with: ' + errors[0] if errors else ''}")
        if not _has_untuned(complete):
            return self._config_of(study.best_trial), Choice({study.best_trial.number: 1.0}, 0.0, 0.0)
        leading = sorted(complete, key=lambda trial: -(trial.value or 0))[:_RECOMPUTED]
        trials = {
            None if _is_untuned(trial) else trial.number: trial
            for trial in study.get_trials(deepcopy=False, states=_DONE[: 1 if single else 2])
            if "predictions" in trial.user_attrs or trial in leading or _is_untuned(trial)
        }
        configs = {key: self._config_of(trial) for key, trial in trials.items()}
        predictions = {key: self._predictions_of(trial) for key, trial in trials.items()}
        choice = choose(
            predictions,
            self.goals,
            self.blocks,
            lambda keys: can_merge([configs[k] for k in keys], self.with_pool),
            single,
        )
        weighted = [(configs[key], weight) for key, weight in choice.weights.items()]
        return merge(weighted, self.space.usual, self.n_trials, self.with_pool), choice


def _shown(trial: FrozenTrial) -> dict[str, Any]:
    return (
        {} if _is_untuned(trial) else {k: json.loads(v) if isinstance(v, str) else v for k, v in trial.params.items()}
    )


def summary(study: optuna.Study, choice: Choice, space: Space) -> dict[str, Any]:
    """The study's history, the configs that are kept and the importance of each setting, for the report."""
    trials, importances, untuned = study.get_trials(states=_DONE), {}, space.start(0)
    if sum(trial.state == TrialState.COMPLETE for trial in trials) >= 4:
        with warnings.catch_warnings(), contextlib.suppress(RuntimeError, ValueError):
            warnings.simplefilter("ignore")
            importances = optuna.importance.get_param_importances(study)

    def kept(number: int | None, weight: float) -> dict[str, Any]:
        trial = next((own for own in trials if own.number == number), None)
        changes = {k: v for k, v in _shown(trial).items() if trial.params[k] != untuned[k]} if trial else {}
        without = {"networks": "left out"} if trial and trial.state == TrialState.PRUNED else {}
        return {"trial": number, "weight": round(weight, 3), "changes": changes | without}

    return {
        "best_trial": study.best_trial.number,
        "best_params": _shown(study.best_trial),
        "kept": [kept(number, weight) for number, weight in choice.weights.items()],
        "gain": choice.gain,
        "gain_se": choice.error,
        "history": [{"trial": t.number, "state": t.state.name.lower(), "value": t.value} for t in trials],
        "importances": {key: float(value) for key, value in importances.items()},
    }
