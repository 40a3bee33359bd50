"""Takes further labelled trials into a fitted model at once. Its networks stay as they are."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from eegdl.cleaning.states import describe_huge
from eegdl.config.schema import Config
from eegdl.config.voters import Covariance, View
from eegdl.data.checks.seen import Seen
from eegdl.data.electrodes.channels import lacking
from eegdl.data.trials import Trials
from eegdl.decoder.model import Model, as_tensor, build_ensemble
from eegdl.errors import EegdlError, listing, warn
from eegdl.functional.covariance import covariance
from eegdl.online.alignment import OnlineAlignment, on_host
from eegdl.online.monitor import at_their_own_rate, check_session, conformed
from eegdl.online.session import CHUNK

_ADDED_VOTER = Covariance(kind="covariance", gamma=0.1, views=[View(bands="first"), View(bands="rest", diagonal=2.5)])
_PRIOR_WEIGHT = 6.0  # beside the added voter


def _with_a_covariance_voter(config: Config) -> Config:
    """Return the config with a covariance voter to learn from further trials, if it has none."""
    voters = dict(config.voters)
    if not config.needs_labels:  # alone, the prior's weight meant nothing
        voters = {name: voter.model_copy(update={"weight": _PRIOR_WEIGHT}) for name, voter in voters.items()}
    if not any(voter.kind == "covariance" for voter in voters.values()):
        number = 1
        while f"later{number}" in voters:
            number += 1
        voters[f"later{number}"] = _ADDED_VOTER
    return config.replacing(voters=voters)


class Updater:
    """Updates its own copy of `model`. One without a covariance voter gets one, which starts from nothing."""

    def __init__(self, model: Model) -> None:
        if model.info.commands:
            raise EegdlError("Further trials would void a self-paced model's threshold. Train it again.")
        config = _with_a_covariance_voter(model.config)
        ensemble = build_ensemble(config, model.info.signal)
        for name, voter in model.ensemble.members.items():
            if voter.updates:
                ensemble.members[name].load_state_dict(voter.state_dict())
            else:  # it never changes, so both models can share it
                ensemble.members[name] = voter
                ensemble.voters[name] = voter
        self.model = replace(model, config=config, ensemble=ensemble.to(model.ensemble.device))
        self.reference = model.info.reference  # of the fit, from which the alignment moves
        self.alignment = OnlineAlignment(self.reference)
        if model.update_state:
            self._load_state(model.update_state)

    def _state(self) -> dict[str, Tensor]:
        """Return all that the updates so far have left outside the model's weights."""
        state = {}
        for name, voter in self.model.ensemble.members.items():
            for key, tensor in voter.update_state().items():
                state[f"voters.{name}.{key}"] = tensor
        if self.alignment.count:
            state["reference"] = torch.tensor(self.reference.mean)
            state["shape"] = torch.tensor(self.alignment.shape)
            state["log_level"] = torch.tensor(self.alignment.log_level)
            state["count"] = torch.tensor(self.alignment.count, dtype=torch.float64)
        return state

    def _load_state(self, state: Mapping[str, Tensor]) -> None:
        for name, voter in self.model.ensemble.members.items():
            prefix = f"voters.{name}."
            voter_state = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
            voter.load_update_state(voter_state)
        if "reference" in state:
            self.reference = replace(self.reference, mean=state["reference"].numpy())
            self.alignment = OnlineAlignment(self.reference)
            self.alignment.shape = state["shape"].numpy()
            self.alignment.log_level = state["log_level"].numpy()
            self.alignment.count = float(state["count"])

    def _sound_trials(self, trials: Trials) -> Trials:
        """Return the trials that are fit to learn from, in the model's form, and warn of the others."""
        signal = self.model.info.signal
        unknown = sorted(set(trials.labels.tolist()) - set(signal.classes))
        if unknown:
            problem = "no label" if "" in unknown else f"the class {listing(unknown)}"
            raise EegdlError(f"The model knows {listing(signal.classes)}, and some of these trials have {problem}.")
        as_recorded = at_their_own_rate(self.model.info, replace(trials, classes=signal.classes, baseline=None))
        trials = conformed(self.model.info, as_recorded)
        checked = check_session(self.model.info, trials, as_recorded)
        for remark in checked.remarks(signal.channels, "further"):
            warn(remark)
        trials = replace(trials[checked.is_sound], data=checked.eeg)
        if not len(trials):
            return trials
        is_huge = self._is_huge(trials)
        if is_huge.any():
            warn(describe_huge(int(is_huge.sum()), f"{len(trials)} further trials"))
            return trials[~is_huge]
        return trials

    def _first_band_powers(self, trials: Trials) -> np.ndarray:
        """Return each trial's mean square in the first band, (trials,)."""
        powers = []
        for start in range(0, len(trials), CHUNK):
            banded, _ = self.model.filter(trials.data[start : start + CHUNK])
            powers.append(on_host(banded[:, 0].square().mean((1, 2))))
        return np.concatenate(powers)

    def _is_huge(self, trials: Trials) -> np.ndarray:
        """Mark the trials whose power is over `cleaning.outlier` squared times the usual power.

        That is the largest of the fit's, the session's so far and these trials' median. The median counts only if
        they are three or more, or begin the session. So a session's first trial, if it comes alone, is never huge.
        """
        powers = self._first_band_powers(trials)
        usual_powers = [self.reference.spread**2]
        if self.alignment.count:
            usual_powers.append(float(np.exp(self.alignment.log_level[0].item())))
        if len(trials) > 2 or not self.alignment.count:
            usual_powers.append(float(np.median(powers)))
        amplitude_factor = self.model.config.cleaning.outlier or np.inf
        return np.asarray(powers > amplitude_factor**2 * max(usual_powers))

    @torch.no_grad()
    def update(self, trials: Trials) -> None:
        """Learn from these trials. They are one session with those of earlier calls, which the reference follows."""
        model = self.model
        sound_trials = self._sound_trials(trials)
        info = model.info
        ensemble = model.ensemble
        reference = info.reference
        n_fitted = info.n_trials - info.n_later
        for start in range(0, len(sound_trials), CHUNK):
            chunk = sound_trials[start : start + CHUNK]
            banded, _ = model.filter(chunk.data)
            whiteners = self.alignment.start[None]
            if info.align != "none":
                whiteners = self.alignment.update(on_host(covariance(banded)), chunk.novelty)
                latest = whiteners[-1]  # W = M^(-1/2), so the mean M is (W W)^-1
                reference = replace(reference, mean=np.linalg.inv(latest @ latest))
            aligned = ensemble.preprocessor.align(banded, as_tensor(whiteners, ensemble.device))
            for voter in ensemble.members.values():
                voter.update(voter.cut(aligned), torch.from_numpy(chunk.targets), n_fitted)

        n_later = info.n_later + len(sound_trials)
        ensemble.weigh(n_fitted, n_later)
        recorded_channels = [name for name in info.signal.channels if not lacking([name], trials.channels)]
        seen = info.seen | Seen.of(trials, recorded_channels)
        model.info = replace(info, reference=reference, seen=seen, n_trials=n_fitted + n_later, n_later=n_later)
        model.update_state = self._state()
