"""Asks the learner for predictions and updates, without ever making the recording wait for it."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegdl.errors import EegdlError, warn
from eegdl.live.plan import ModelPlan, Samples, StartModel, TrialForm
from eegdl.live.trials import LiveTrial, Prediction
from eegdl.live.workers import StartWorker, Worker
from eegdl.online.decision import Decision

_LEARNER_NICENESS = 2
_TRAINER_NICENESS = 10


class _Request(NamedTuple):
    """A call to the learner whose answer has not been taken yet."""

    method: str
    future: Future[Any]
    on_answer: Callable[[Any], None]


class _Training(NamedTuple):
    """A break's training of the full model, on the runs up to `last_run`."""

    worker: Worker
    future: Future[None]
    last_run: int


def _describe_error(error: BaseException) -> str:
    if isinstance(error, EegdlError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def _ignore(answer: object) -> None:
    pass


class Feedback:
    """The main process's side of the `Learner`. If that fails, the recording goes on without it.

    scratch: a folder for the breaks' models.
    preview: the prediction for the newest window of the present trial.
    remarks: what the person should know about the feedback, each once.
    """

    def __init__(self, plan: ModelPlan, start_worker: StartWorker, scratch: Path) -> None:
        self.preview: Prediction | None = None
        self.remarks: list[str] = []
        self.plan = plan
        self._start_worker = start_worker
        self._model_file = scratch / "model.eegdl"
        self._learner = start_worker(_LEARNER_NICENESS)
        self._loading = self._learner.call("eegdl.live.learner:Learner", plan)
        self._requests = [_Request("load", self._loading, _ignore)]
        self.has_failed = False
        self._training: _Training | None = None
        self._to_learn: list[tuple[LiveTrial, np.ndarray]] = []  # each trial with its EEG

    def start_model(self) -> StartModel:
        """Wait for the `--init` model to load, and raise what went wrong."""
        self._loading.result()
        start: StartModel = self._learner.call("start_model").result()
        if not start.can_be_fine_tuned:
            self.plan = replace(self.plan, fine_tunes=False)
        return start

    def try_plan(self, form: TrialForm) -> None:
        """Wait for the learner, and raise now what would stop the training after the recording."""
        self._loading.result()
        for warning in self._learner.call("try_plan", self.plan, form).result():
            warn(warning)

    def try_practice_plan(self, form: TrialForm) -> None:
        """Wait for the learner, and raise now what would stop the self-paced model's next fit."""
        self._learner.call("try_practice_plan", self.plan, form).result()

    @property
    def is_idle(self) -> bool:
        return not self._requests

    @property
    def is_starting(self) -> bool:
        return any(request.method == "start" for request in self._requests)

    @property
    def is_predicting(self) -> bool:
        return any(request.method == "predict" for request in self._requests)

    def _ask(self, method: str, *arguments: Any, on_answer: Callable[[Any], None] = _ignore) -> None:
        """Call a method of the `Learner`. A later `poll` hands its result to `on_answer`."""
        if not self.has_failed:
            self._requests.append(_Request(method, self._learner.call(method, *arguments), on_answer))

    def _add_remark(self, text: str) -> None:
        if text and text not in self.remarks:
            self.remarks.append(text)

    def start(self, form: TrialForm, rest: np.ndarray) -> None:
        """Have the learner fit the prior on `rest`, (channels, samples) in volts, unless it has a model."""
        self._ask("start", form, rest, on_answer=self._add_remark)

    def update_preview(self, eeg: np.ndarray) -> None:
        """Ask for a new `preview` of `eeg`, (channels, samples). A busy learner passes this window over."""

        def keep(prediction: Prediction | None) -> None:
            self.preview = prediction

        if self.is_idle:
            self._ask("predict", eeg, on_answer=keep)

    def predict(self, trial: LiveTrial, eeg: np.ndarray) -> None:
        """Ask for a trial's prediction, and keep its `eeg`, (channels, samples), for `learn`."""

        def keep(prediction: Prediction | None) -> None:
            trial.prediction = prediction

        self._ask("predict", eeg, on_answer=keep)
        self._to_learn.append((trial, eeg))

    def decode(self, form: TrialForm, samples: Samples, on_answer: Callable[[list[Decision]], None]) -> None:
        """Ask for a self-paced model's decisions on the next samples, at the plan's budget of false commands."""
        self._ask("decode", form, samples, self.plan.false_per_minute, on_answer=on_answer)

    def learn(self) -> None:
        """Learn from the trials that went to `predict`. Call it once they can no longer be marked as spoilt."""
        for trial, eeg in self._to_learn:
            if not trial.spoilt_by:
                self._ask("learn", eeg, trial.label, trial.run)
        self._to_learn.clear()
        self.preview = None

    def train(self, files: Sequence[Path], last_run: int) -> None:
        """Start the full model's training, in a process that ends with it, and so gives its memory back.

        files: of this session. Before its first run, with `last_run` 0, it trains on the earlier sessions alone.
        """
        if self._training and self._training.last_run == 0:  # today's runs matter more
            self._training.worker.close()
            self._training = None
        if self._training:
            self._add_remark(f"The model of run {self._training.last_run} was still in training after run {last_run}.")
        elif not self.has_failed:
            worker = self._start_worker(_TRAINER_NICENESS)
            worker.call("eegdl.live.learner:BreakTrainer", self.plan)
            future = worker.call("train", files, self._model_file)
            self._training = _Training(worker, future, last_run)

    def _end_training(self, training: _Training) -> None:
        self._training = None
        error = training.future.exception()
        if error:
            when = f"after run {training.last_run}" if training.last_run else "on the earlier sessions"
            self._add_remark(f"The model could not be trained {when}. {_describe_error(error)}")
        else:
            self._ask("take_over", self._model_file, training.last_run)
        training.worker.close()

    def poll(self) -> None:
        """Take the answers that have come."""
        while self._requests and self._requests[0].future.done():
            request = self._requests.pop(0)
            error = request.future.exception()
            if error:
                self._add_remark(f"Feedback has failed, and the recording goes on without it. {_describe_error(error)}")
                self.has_failed = True
                self._requests.clear()
                self.preview = None
            else:
                request.on_answer(request.future.result())
        if self._training and self._training.future.done():
            self._end_training(self._training)

    def close(self) -> None:
        self._learner.close()
        if self._training:
            self._training.worker.close()
