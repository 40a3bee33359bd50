"""The search itself: trials of an objective, pruning, and a study that several processes can share."""

import base64
import math
import time
from collections.abc import Callable

import numpy as np
import optuna
from optuna.distributions import distribution_to_json, json_to_distribution
from optuna.trial import FrozenTrial, TrialState

from eegdl.config.schema import Config
from eegdl.errors import EegdlError, quietly
from eegdl.training.devices import device_error_behind
from eegdl.tuning.ensemble import Choice
from eegdl.tuning.objective import Objective
from eegdl.tuning.same_study import StudyIdentity
from eegdl.tuning.samplers import Numbered
from eegdl.tuning.storage import Storage

DONE = (TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL)
_LEVELS = 65535  # of a stored outcome
_RECOMPUTED = 3  # of the best trials that kept no outcomes


def is_untuned(trial: FrozenTrial) -> bool:
    return bool(trial.number == 0 or trial.user_attrs.get("untuned"))


def _has_untuned(trials: list[FrozenTrial]) -> bool:
    return any(map(is_untuned, trials))


def _stop_message(number: int, fault: BaseException) -> str:
    reason = str(fault).strip().partition("\n")[0].rstrip(".") or type(fault).__name__
    return (
        f"Tuning stopped in trial {number}, as the device failed or ran out of memory: {reason}. That trial does not "
        "count, and a stored study keeps the finished ones. To go on, free the device or give another --device, and "
        "repeat the command. A lower training.batch_size or a smaller space needs a new study."
    )


class Search:
    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.space = objective.space
        self.config = objective.space.config
        trials, _, pool = objective.task.fingerprints()
        space = {key: distribution_to_json(distribution) for key, distribution in self.space.distributions.items()}
        self.identity = StudyIdentity.of(objective.experiment.asked, [trials, pool], space, self.space.is_default)

    def describe(self, trial: FrozenTrial) -> str:
        if trial.state == TrialState.COMPLETE:
            share = f"{self.objective.share_name} {trial.user_attrs['accuracy']:.1%}"
            return f"Trial {trial.number}: {trial.value:.3f}, {share}"
        if trial.state == TrialState.PRUNED:
            return f"Trial {trial.number}: pruned"
        return f"Trial {trial.number}: failed. {trial.user_attrs['error']}"

    def check(self, study: optuna.Study, is_corrected: bool = False) -> None:
        """Refuse another search's study. is_corrected: earlier releases trained this model otherwise."""
        stored_space = self.identity.join(study, is_corrected)
        if stored_space != self.identity.space:
            self.space.distributions = {key: json_to_distribution(text) for key, text in stored_space.items()}
            self.space.starts = []

    def open(self, storage: Storage, sampler: str) -> optuna.Study:
        """Create or join the study."""
        pruner = optuna.pruners.PercentilePruner(20, n_startup_trials=3)
        study = storage.open(Numbered(sampler, self.config.seed), pruner)
        self.check(study)
        return study

    def _evaluate(self, trial: optuna.Trial, config: Config, may_be_pruned: bool) -> float:
        """A trial that is pruned before its networks still leaves what its other voters predicted."""
        for number, step in enumerate(self.objective.steps(config)):
            if not math.isfinite(step.value):
                raise EegdlError("Its predictions hold NaN.")
            trial.report(step.value, number)
            if step.outcomes is not None:
                stored = np.rint(step.outcomes * _LEVELS).astype("<u2").tobytes()
                trial.set_user_attr("predictions", base64.b64encode(stored).decode())
            if not step.is_last and may_be_pruned and trial.should_prune():
                raise optuna.TrialPruned
        assert step.outcomes is not None
        trial.set_user_attr("accuracy", self.objective.share_right(step.outcomes))
        return step.value

    def _attempt(self, study: optuna.Study, device: str, untuned: bool) -> FrozenTrial:
        assert isinstance(study.sampler, Numbered)
        study.sampler.start = (lambda number: self.space.start(0)) if untuned else self.space.start
        trial = study.ask(self.space.distributions)
        untuned = untuned or trial.number == 0
        if untuned:
            trial.set_user_attr("untuned", True)
        try:
            config = self.config if untuned else self.space.apply(trial.params)
            value = self._evaluate(trial, config.with_training(device=device), may_be_pruned=not untuned)
            return study.tell(trial, value)
        except optuna.TrialPruned:
            return study.tell(trial, state=TrialState.PRUNED)
        except (EegdlError, RuntimeError, MemoryError, np.linalg.LinAlgError) as error:
            if fault := device_error_behind(error):  # the trial stays unfinished, as after a kill
                raise EegdlError(_stop_message(trial.number, fault)) from error
            trial.set_user_attr("error", str(error))  # a diverging trial fails alone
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
            finished = study.get_trials(deepcopy=False, states=DONE)
            late = time.monotonic() > deadline and any(trial.state == TrialState.COMPLETE for trial in finished)
            if (late or len(finished) >= n_trials) and _has_untuned(finished):
                break
            untuned = (late or len(finished) >= n_trials - 1) and not _has_untuned(finished)
            with quietly():  # the final fit tells what matters, once
                done = self._attempt(study, device or self.config.training.device, untuned)
            on_trial(done)

    def _config_of(self, trial: FrozenTrial) -> Config:
        config = self.config if is_untuned(trial) else self.space.apply(trial.params)
        return config.without(config.networks) if trial.state == TrialState.PRUNED else config

    def _outcomes_of(self, trial: FrozenTrial) -> np.ndarray:
        if "predictions" in trial.user_attrs:
            return np.frombuffer(base64.b64decode(trial.user_attrs["predictions"]), "<u2") / _LEVELS
        with quietly():
            *_, last = self.objective.steps(self._config_of(trial))
        assert last.outcomes is not None
        return last.outcomes.ravel()

    def best(self, study: optuna.Study, single: bool = False) -> tuple[Config, Choice]:
        """The model to keep. If the untuned config failed, that is the best trial's."""
        complete = study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,))
        if not complete:
            errors = [trial.user_attrs["error"] for trial in study.trials if "error" in trial.user_attrs]
            raise EegdlError(f"No tuning trial completed.{' The first failed with: ' + errors[0] if errors else ''}")
        if not _has_untuned(complete):
            return self._config_of(study.best_trial), Choice({study.best_trial.number: 1.0}, 0.0, 0.0)
        leading = sorted(complete, key=lambda trial: -(trial.value or 0))[:_RECOMPUTED]
        states = (TrialState.COMPLETE,) if single else (TrialState.COMPLETE, TrialState.PRUNED)
        candidates = {
            None if is_untuned(trial) else trial.number: trial
            for trial in study.get_trials(deepcopy=False, states=states)
            if "predictions" in trial.user_attrs or trial in leading or is_untuned(trial)
        }
        configs = {number: self._config_of(trial) for number, trial in candidates.items()}
        outcomes = {number: self._outcomes_of(trial) for number, trial in candidates.items()}
        return self.objective.choose(configs, outcomes, single)
