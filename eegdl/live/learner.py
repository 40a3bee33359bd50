"""Holds the model that gives feedback and learns from each trial, and the breaks' training. Both run in workers."""

import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
import torch

from eegdl.api.estimator import Decoder, load
from eegdl.cleaning.states import describe_trial
from eegdl.config.catalog import load_config
from eegdl.data.opening.dataset import Dataset
from eegdl.data.reading import read
from eegdl.data.trials import Trials, concatenate
from eegdl.decoder.model import Model
from eegdl.errors import EegdlError, quietly
from eegdl.experiment.loop import Loop
from eegdl.experiment.resolve import resolve
from eegdl.live.final_model import request_for
from eegdl.live.plan import FEWEST_TRIALS, ModelPlan, Samples, StartModel, TrialForm
from eegdl.live.recent import is_gap
from eegdl.live.trials import Prediction
from eegdl.locks import scratch_folder
from eegdl.online.answers import is_answered
from eegdl.online.decision import Decision
from eegdl.online.decoder import OnlineDecoder, OnlineOptions
from eegdl.online.monitor import with_channels_to_fill
from eegdl.tasks.base import Scheme

# The trials of noise on which a plan is tried.
_NOISE_TRIALS = 10  # of each class
_NOISE_VOLTS = 1e-5
_NOISE_TARGET_SECONDS = 5.0
_NOISE_TARGET_INTERVAL = 15.0  # seconds


class _LearntTrial(NamedTuple):
    run: int
    trial: Trials


class _PracticeRun(NamedTuple):
    """start: the second on the timeline at which `decoder` got its first sample."""

    model: Model
    decoder: OnlineDecoder
    start: float


def _noise_with_targets(form: TrialForm) -> mne.io.RawArray:
    labels = form.classes * _NOISE_TRIALS
    onsets = _NOISE_TARGET_INTERVAL * np.arange(1, len(labels) + 1)
    n_samples = round((onsets[-1] + _NOISE_TARGET_INTERVAL) * form.sfreq)
    noise = _NOISE_VOLTS * np.random.default_rng(0).standard_normal((len(form.channels), n_samples))
    raw = mne.io.RawArray(noise, mne.create_info(form.channels, form.sfreq, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, _NOISE_TARGET_SECONDS, labels))


class Learner:
    """Predicts each trial, and then learns from it. All EEG that it takes is in volts.

    It starts from the `--init` model, or else the prior, or else a few trials. Each break's model then takes over.
    In practice it only decodes, and the breaks alone train.
    """

    _form: TrialForm

    def __init__(self, plan: ModelPlan) -> None:
        torch.set_num_threads(1)
        self._plan = plan
        self._decoder = load(plan.init, trust=plan.trust) if plan.init else None
        self._since_training: list[_LearntTrial] = []  # the trials that no break's model has seen
        self._run: _PracticeRun | None = None

    def start_model(self) -> StartModel:
        assert self._decoder is not None
        model = self._decoder.model_
        can_be_fine_tuned = model.config.needs_labels and not model.config.is_fitted_in_one_go
        return StartModel(model.info, can_be_fine_tuned, self._decoder.model, self._decoder.settings or {})

    def try_plan(self, plan: ModelPlan, form: TrialForm) -> list[str]:
        """Raise what would stop the full model's training, on trials of noise. Return the warnings."""
        self._form = form
        labels = np.array(form.classes * _NOISE_TRIALS)
        shape = (len(labels), len(form.channels), form.n_samples)
        noise = _NOISE_VOLTS * np.random.default_rng(0).standard_normal(shape)
        trials = replace(self._as_trials(noise), labels=labels)
        init = None
        if self._decoder and plan.init_to_fine_tune:
            init = self._decoder.model_
        request = Decoder(plan.model, settings=plan.settings).request()
        with warnings.catch_warnings(record=True, action="always"):
            experiment = resolve("fit", [request], Dataset(trials), init=init)
            return list(experiment.warnings)

    def try_practice_plan(self, plan: ModelPlan, form: TrialForm) -> None:
        """Raise what would stop a self-paced model's training, on a recording of noise."""
        with scratch_folder() as folder, quietly():
            file = folder / "noise_raw.fif"
            _noise_with_targets(form).save(file, verbose="error")
            resolve("train", [request_for(replace(plan, earlier_files=()), [file])], trust=plan.trust)

    def _as_trials(self, eeg: np.ndarray, label: str = "") -> Trials:
        """Wrap `eeg`, (trials, channels, samples), as trials that all have one label."""
        form = self._form
        trials = Trials.from_array(eeg, sfreq=form.sfreq, channels=form.channels, tmin=form.window[0])
        return replace(trials, labels=np.full(len(eeg), label), classes=form.classes)

    def _with_model_channels(self, trials: Trials) -> Trials:
        """Add the model's channels that the source lacks, for the model to fill in."""
        assert self._decoder is not None
        info = self._decoder.model_.info
        return with_channels_to_fill(trials, info.signal.channels, self._plan.fill_missing, info.fills)

    def start(self, form: TrialForm, rest: np.ndarray) -> str:
        """Fit the prior on `rest`, (channels, samples), unless there is a model. Say why if that cannot be done."""
        self._form = form
        if self._decoder is not None:
            return ""
        starts = range(0, rest.shape[1] - form.n_samples + 1, round(form.sfreq))
        windows = [rest[:, start : start + form.n_samples] for start in starts]
        gapless = [window for window in windows if not is_gap(window).any()]
        try:
            if not gapless:
                raise EegdlError("The rest had too many gaps for the prior.")
            prior = Decoder("prior", settings={"data.classes": list(form.classes)})
            self._decoder = prior.fit(self._as_trials(np.stack(gapless)))
        except EegdlError as error:
            first_sentence = str(error).partition(". ")[0].rstrip(".")
            return f"Feedback begins after {FEWEST_TRIALS} trials of each class. {first_sentence}."
        return ""

    def predict(self, eeg: np.ndarray) -> Prediction | None:
        """Return the prediction for `eeg`, (channels, samples); None as long as there is no model."""
        if self._decoder is None:
            return None
        model = self._decoder.model_
        classes = self._form.classes
        try:
            trial = self._with_model_channels(self._as_trials(eeg[None]))
            answers = model.answer(trial)
        except EegdlError as error:  # such as a scale that nothing but a jolt explains
            uniform = np.full(len(classes), 1 / len(classes))
            return Prediction(uniform, remark=str(error).partition(":")[0])
        remark = describe_trial(model.info.signal.channels, answers.states[0])
        if remark and is_answered(answers.probabilities)[0]:
            remark = f"filled in, as {remark}"
        class_order = [model.info.signal.classes.index(name) for name in classes]
        return Prediction(answers.probabilities[0, class_order], remark)

    def decode(self, form: TrialForm, samples: Samples, false_per_minute: float) -> list[Decision]:
        """Return a self-paced model's decisions on the next samples, with their times in seconds on the timeline."""
        assert self._decoder is not None
        model = self._decoder.model_
        if self._run is None or samples.is_new_run or (samples.may_change_model and self._run.model is not model):
            options = OnlineOptions.for_commands(model.info, fill_missing=self._plan.fill_missing)
            decoder = OnlineDecoder(model, form.channels, form.sfreq, 1.0, options)
            self._run = _PracticeRun(model, decoder, samples.first / form.sfreq)
        run = self._run
        assert run.model.info.commands is not None
        run.decoder.steps.threshold = run.model.info.commands.threshold(false_per_minute)
        decisions = run.decoder.push(samples.eeg)
        return [replace(each, onset=run.start + each.onset, end=run.start + each.end) for each in decisions]

    def _update(self, trial: Trials) -> None:
        assert self._decoder is not None
        with contextlib.suppress(EegdlError):  # `predict` has said what is wrong with it
            self._decoder.partial_fit(self._with_model_channels(trial))

    def _fit_first_trials(self) -> None:
        """Fit a first model, once each class has enough trials.

        It has only the default's ridge classifiers, which take a fraction of a second.
        """
        trials = concatenate([learnt.trial for learnt in self._since_training])
        if min(np.sum(trials.labels == name) for name in self._form.classes) < FEWEST_TRIALS:
            return
        other_voters = [name for name, voter in load_config().voters.items() if voter.kind != "covariance"]
        with contextlib.suppress(EegdlError):  # with every electrode dead; the next trial may do
            self._decoder = Decoder(settings={f"voters.{name}": None for name in other_voters}).fit(trials)

    def learn(self, eeg: np.ndarray, label: str, run: int) -> None:
        """Learn from one trial. eeg: (channels, samples)."""
        trial = self._as_trials(eeg[None], label)
        self._since_training.append(_LearntTrial(run, trial))
        if self._decoder is None:
            self._fit_first_trials()
        else:
            self._update(trial)

    def take_over(self, model_file: Path, last_run: int) -> None:
        """Go on with a model of the runs up to `last_run`, and let it catch up on the trials since."""
        self._decoder = load(model_file, trust=True)  # it names only the code that the user has given
        self._since_training = [learnt for learnt in self._since_training if learnt.run > last_run]
        for learnt in self._since_training:
            self._update(learnt.trial)


class BreakTrainer:
    """Trains the full model on the runs so far, and saves it for the `Learner` to take over."""

    def __init__(self, plan: ModelPlan) -> None:
        self._plan = plan

    def train(self, files: Sequence[Path], model_file: Path) -> None:
        plan = self._plan
        if plan.false_per_minute is None:
            init = load(plan.init_to_fine_tune, trust=plan.trust) if plan.init_to_fine_tune else None
            trials = read([*plan.earlier_files, *files])
            Decoder(plan.model, settings=plan.settings).fit(trials, init=init).save(model_file)
        else:  # a self-paced model reads the files itself
            experiment = resolve("train", [request_for(plan, files)], trust=plan.trust)
            model = Loop().run(replace(experiment, scheme=Scheme())).model
            assert model is not None
            Decoder.of(model).save(model_file)
