"""Taking further labelled trials into a fitted model at once. Its networks stay as they are."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count

import numpy as np
import torch
from torch import Tensor

from eegdl.cleaning.states import describe_huge
from eegdl.config.voters import Covariance, View
from eegdl.data.checks.seen import Seen
from eegdl.data.electrodes.channels import lacking
from eegdl.data.trials import Trials
from eegdl.decoder.model import Model, as_tensor, build_ensemble
from eegdl.errors import EegdlError, listing, warn
from eegdl.functional.covariance import covariance
from eegdl.online.alignment import OnlineAlignment, on_host
from eegdl.online.monitor import check_session, conformed
from eegdl.online.predictor import CHUNK

_ADDED = Covariance(kind="covariance", gamma=0.1, views=[View(bands="first"), View(bands="rest", diagonal=2.5)])


class Updater:
    """Works on its own copy of `model`. One without a covariance voter gets one, which starts from nothing."""

    def __init__(self, model: Model) -> None:
        if model.info.commands:
            raise EegdlError("Further trials would void a self-paced model's threshold. Train it anew.")
        config = model.config
        voters = dict(model.config.voters)
        if not config.needs_labels:  # alone, the prior's weight meant nothing
            voters = {name: voter.model_copy(update={"weight": 6.0}) for name, voter in voters.items()}
        if not any(voter.kind == "covariance" for voter in voters.values()):
            voters[next(name for k in count(1) if (name := f"later{k}") not in voters)] = _ADDED
        config = config.model_copy(update={"voters": voters})
        ensemble = build_ensemble(config, model.info.signal)
        for name, voter in model.ensemble.members.items():
            if voter.updates:
                ensemble.members[name].load_state_dict(voter.state_dict())
            else:
                ensemble.members[name] = ensemble.voters[name] = voter
        self.model = replace(model, config=config, ensemble=ensemble.to(model.ensemble.device))
        self.reference = model.info.reference  # of the fit, from which the alignment moves
        self.alignment = OnlineAlignment(self.reference)
        if model.update_state:
            self._load_state(model.update_state)

    def _state(self) -> dict[str, Tensor]:
        """All that the updates so far have left outside the model's weights."""
        state = {
            f"voters.{name}.{key}": tensor
            for name, voter in self.model.ensemble.members.items()
            for key, tensor in voter.update_state().items()
        }
        if self.alignment.count:
            state["reference"] = torch.tensor(self.reference.mean)
            state["shape"] = torch.tensor(self.alignment.shape)
            state["log_level"] = torch.tensor(self.alignment.log_level)
            state["count"] = torch.tensor(self.alignment.count, dtype=torch.float64)
        return state

    def _load_state(self, state: Mapping[str, Tensor]) -> None:
        for name, voter in self.model.ensemble.members.items():
            prefix = f"voters.{name}."
            voter.load_update_state({key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)})
        if "reference" in state:
            self.reference = replace(self.reference, mean=state["reference"].numpy())
            self.alignment = OnlineAlignment(self.reference)
            self.alignment.shape = state["shape"].numpy()
            self.alignment.log_level = state["log_level"].numpy()
            self.alignment.count = float(state["count"])

    def _sound(self, trials: Trials) -> Trials:
        signal = self.model.info.signal
        if unknown := sorted(set(trials.labels.tolist()) - set(signal.classes)):
            found = "no label" if "" in unknown else f"the class {listing(unknown)}"
            raise EegdlError(f"The model knows {listing(signal.classes)}, and some of these trials have {found}.")
        trials = conformed(self.model.info, replace(trials, classes=signal.classes, baseline=None))
        checked = check_session(self.model.info, trials)
        for remark in checked.remarks(signal.channels, "further"):
            warn(remark)
        trials = replace(trials[checked.is_sound], data=checked.eeg)
        if len(trials) and (is_huge := self._is_huge(trials)).any():
            warn(describe_huge(int(is_huge.sum()), f"{len(trials)} further trials"))
            return trials[~is_huge]
        return trials

    def _is_huge(self, trials: Trials) -> np.ndarray:
        """Against the fit, the session so far and these trials' median. A session's first trial alone never is."""
        parts = (self.model.filter(trials.data[start : start + CHUNK]) for start in range(0, len(trials), CHUNK))
        powers = np.concatenate([on_host(banded[:, 0].square().mean((1, 2))) for banded, _ in parts])
        usual = [self.reference.spread**2]
        if self.alignment.count:
            usual.append(float(np.exp(self.alignment.log_level[0].item())))
        if len(trials) > 2 or not self.alignment.count:
            usual.append(float(np.median(powers)))
        return np.asarray(powers > (self.model.config.cleaning.outlier or np.inf) ** 2 * max(usual))

    @torch.no_grad()
    def update(self, given: Trials) -> None:
        """The trials are one session with those of earlier calls, and the model's reference follows it."""
        model = self.model
        trials = self._sound(given)
        info = model.info
        ensemble = model.ensemble
        reference = model.info.reference
        n_fitted = info.n_trials - info.n_later
        for start in range(0, len(trials), CHUNK):
            part = trials[start : start + CHUNK]
            banded = model.filter(part.data)[0]
            white = self.alignment.start[None]
            if info.align != "none":
                white = self.alignment.update(on_host(covariance(banded)), part.novelty)
                reference = replace(reference, mean=np.linalg.inv(white[-1] @ white[-1]))
            aligned = ensemble.preprocessor.align(banded, as_tensor(white, ensemble.device))
            for voter in ensemble.members.values():
                voter.update(voter.cut(aligned), torch.from_numpy(part.targets), n_fitted)
        ensemble.weigh(n_fitted, n_later := info.n_later + len(trials))
        seen = info.seen | Seen.of(
            given, [name for name in info.signal.channels if not lacking([name], given.channels)]
        )
        model.info = replace(info, reference=reference, seen=seen, n_trials=n_fitted + n_later, n_later=n_later)
        model.update_state = self._state()
