"""Runs an objective's Optuna trials, with pruning, in a study that several processes can share.

In this module a trial is Optuna's: one try of settings. It stores these user attributes: `untuned` if it ran the
untuned config, `predictions` once it has all its outcomes, `accuracy` if it is complete, and `error` if it failed.
"""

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
from eegdl.shortage import ShortageError, raise_if_shortage
from eegdl.training.devices import device_error_behind
from eegdl.tuning.objective import Objective
from eegdl.tuning.same_study import StudyIdentity
from eegdl.tuning.samplers import PerTrialSampler
from eegdl.tuning.selection import Choice, ConfigKey
from eegdl.tuning.storage import Storage

FINISHED_STATES = (TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL)
_SURVIVING_PERCENT = 20  # a trial that is not among these best at a step is pruned
_TRIALS_BEFORE_PRUNING = 3
_OUTCOME_TYPE = "<u2"
_OUTCOME_SCALE = 65535  # the stored integer for an outcome of 1
_MOST_RECOMPUTED = 3  # so many of the best trials are run again if they stored no outcomes


def is_untuned(trial: FrozenTrial) -> bool:
    return bool(trial.number == 0 or trial.user_attrs.get("untuned"))


def _has_untuned(trials: list[FrozenTrial]) -> bool:
    return any(is_untuned(trial) for trial in trials)


def _encode_outcomes(outcomes: np.ndarray) -> str:
    """Return numbers from 0 to 1 as text that any storage keeps: 16-bit integers in base64."""
    integers = np.rint(outcomes * _OUTCOME_SCALE).astype(_OUTCOME_TYPE)
    return base64.b64encode(integers.tobytes()).decode()


def _decode_outcomes(text: str) -> np.ndarray:
    """Return the numbers of `_encode_outcomes`, flattened."""
    return np.frombuffer(base64.b64decode(text), _OUTCOME_TYPE) / _OUTCOME_SCALE


def _stop_message(trial_number: int, error: BaseException) -> str:
    """Return why a trial could not end, for a shortage or a device's fault."""
    if isinstance(error, ShortageError):
        cause = str(error)
    else:
        first_line = str(error).strip().partition("\n")[0]
        reason = first_line.rstrip(".") or type(error).__name__
        cause = f"The device failed: {reason}. Free it, or give another --device."
    return (
        f"Tuning stopped in trial {trial_number}. {cause} That trial does not count, and a stored study keeps the "
        "finished ones: repeat the command to go on. Other settings or a smaller space need a new study."
    )


def _nothing_completed_message(study: optuna.Study) -> str:
    for trial in study.trials:
        if "error" in trial.user_attrs:
            return f"No tuning trial completed. The first failed with: {trial.user_attrs['error']}"
    return "No tuning trial completed."


class Search:
    """One worker's part in a study: it joins the study, runs trials, and picks the model to keep."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.space = objective.space
        self.untuned_config = objective.space.config
        trials_fingerprint, _, pool_fingerprint = objective.task.fingerprints()
        space_json = {key: distribution_to_json(distribution) for key, distribution in self.space.distributions.items()}
        fingerprints = [trials_fingerprint, pool_fingerprint, *objective.experiment.first.unlabelled_fingerprints()]
        self.identity = StudyIdentity.of(objective.experiment.asked, fingerprints, space_json, self.space.is_default)

    def describe(self, trial: FrozenTrial) -> str:
        """Return the line that the user reads about a finished trial."""
        if trial.state == TrialState.COMPLETE:
            accuracy = f"{self.objective.accuracy_name} {trial.user_attrs['accuracy']:.1%}"
            return f"Trial {trial.number}: {trial.value:.3f}, {accuracy}"
        if trial.state == TrialState.PRUNED:
            return f"Trial {trial.number}: pruned"
        return f"Trial {trial.number}: failed. {trial.user_attrs['error']}"

    def join(self, study: optuna.Study, is_corrected: bool = False) -> None:
        """Refuse another search's study, and take over the space of one that keeps its own.

        is_corrected: earlier releases trained this model otherwise.
        """
        study_space = self.identity.join(study, is_corrected)
        if study_space != self.identity.space:
            self.space.distributions = {key: json_to_distribution(text) for key, text in study_space.items()}
            self.space.short_list = []

    def open(self, storage: Storage, sampler: str) -> optuna.Study:
        """Create or join the study."""
        pruner = optuna.pruners.PercentilePruner(_SURVIVING_PERCENT, n_startup_trials=_TRIALS_BEFORE_PRUNING)
        study = storage.open(PerTrialSampler(sampler, self.untuned_config.seed), pruner)
        self.join(study)
        return study

    def _evaluate(self, trial: optuna.Trial, config: Config, may_be_pruned: bool) -> float:
        """Return the config's value. A trial that is pruned before its networks still stores the other voters' part."""
        for step_number, step in enumerate(self.objective.steps(config)):
            if not math.isfinite(step.value):
                raise EegdlError("Its predictions hold NaN.")
            trial.report(step.value, step_number)
            if step.outcomes is not None:
                trial.set_user_attr("predictions", _encode_outcomes(step.outcomes))
            if not step.is_last and may_be_pruned and trial.should_prune():
                raise optuna.TrialPruned
        assert step.outcomes is not None
        trial.set_user_attr("accuracy", self.objective.accuracy(step.outcomes))
        return step.value

    def _run_trial(self, study: optuna.Study, device: str, force_untuned: bool) -> FrozenTrial:
        """Run the study's next trial, and return it finished. force_untuned: run it as if it were trial 0."""
        assert isinstance(study.sampler, PerTrialSampler)
        if force_untuned:
            study.sampler.preset_for = lambda number: self.space.preset_parameters(0)
        else:
            study.sampler.preset_for = self.space.preset_parameters
        trial = study.ask(self.space.distributions)
        runs_untuned = force_untuned or trial.number == 0
        if runs_untuned:
            trial.set_user_attr("untuned", True)
        try:
            config = self.untuned_config if runs_untuned else self.space.apply(trial.params)
            value = self._evaluate(trial, config.with_training(device=device), may_be_pruned=not runs_untuned)
            return study.tell(trial, value)
        except optuna.TrialPruned:
            return study.tell(trial, state=TrialState.PRUNED)
        except (EegdlError, RuntimeError, MemoryError, np.linalg.LinAlgError) as error:
            try:
                raise_if_shortage(error)
            except ShortageError as shortage:  # the trial stays unfinished, as after a kill
                raise ShortageError(_stop_message(trial.number, shortage)) from error
            device_error = device_error_behind(error)
            if device_error:
                raise EegdlError(_stop_message(trial.number, device_error)) from error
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
        timeout: in seconds. It stops nothing until a trial is complete.
        """
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        device = device or self.untuned_config.training.device
        while True:
            finished = study.get_trials(deepcopy=False, states=FINISHED_STATES)
            has_complete = any(trial.state == TrialState.COMPLETE for trial in finished)
            is_timed_out = has_complete and time.monotonic() > deadline
            n_left = 0 if is_timed_out else n_trials - len(finished)
            has_untuned = _has_untuned(finished)
            if n_left <= 0 and has_untuned:
                return
            with quietly():  # the final fit gives the warnings that matter, once
                trial = self._run_trial(study, device, force_untuned=n_left <= 1 and not has_untuned)
            on_trial(trial)

    def _config_of(self, trial: FrozenTrial) -> Config:
        """Return the config that a trial's outcomes come from: without its networks, if it was pruned."""
        config = self.untuned_config if is_untuned(trial) else self.space.apply(trial.params)
        if trial.state == TrialState.PRUNED:
            return config.without(config.networks)
        return config

    def _outcomes_of(self, trial: FrozenTrial) -> np.ndarray:
        """Return a trial's outcomes, flattened. If it stored none, it is run again."""
        if "predictions" in trial.user_attrs:
            return _decode_outcomes(trial.user_attrs["predictions"])
        with quietly():
            *_, last_step = self.objective.steps(self._config_of(trial))
        assert last_step.outcomes is not None
        return last_step.outcomes.ravel()

    def best(self, study: optuna.Study, single: bool = False) -> tuple[Config, Choice]:
        """Return the config to keep, and the choice behind it. If the untuned config failed, it is the best trial's.

        single: keep one complete trial's config, and merge none.
        """
        complete = study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,))
        if not complete:
            raise EegdlError(_nothing_completed_message(study))
        if not _has_untuned(complete):
            return self._config_of(study.best_trial), Choice({study.best_trial.number: 1.0}, 0.0, 0.0)

        leading = sorted(complete, key=lambda trial: -(trial.value or 0))[:_MOST_RECOMPUTED]
        states = [TrialState.COMPLETE]
        if not single:
            states.append(TrialState.PRUNED)
        candidates: dict[ConfigKey, FrozenTrial] = {}
        for trial in study.get_trials(deepcopy=False, states=tuple(states)):
            if is_untuned(trial):
                candidates[None] = trial
            elif "predictions" in trial.user_attrs or trial in leading:
                candidates[trial.number] = trial
        configs = {key: self._config_of(trial) for key, trial in candidates.items()}
        outcomes = {key: self._outcomes_of(trial) for key, trial in candidates.items()}
        return self.objective.choose(configs, outcomes, single)
