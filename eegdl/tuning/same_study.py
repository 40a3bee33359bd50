"""The check that a study which goes on is still the same search."""

from dataclasses import dataclass, replace

import optuna

from eegdl.config.catalog import differences
from eegdl.config.schema import Config, Data, Protocol
from eegdl.config.training import OF_THE_RUN, Training
from eegdl.decoder.identity import Identity
from eegdl.errors import EegdlError, listing, warn
from eegdl.migrate import studies

STUDY_FORMAT = 3
_ATTRIBUTE = "eegdl"


def _shared_by_all_trials(config: Config) -> Config:
    """Without what differs between a study's workers, or counts through the trials' fingerprint."""
    defaults = Training()
    config = config.with_training(**{key: getattr(defaults, key) for key in OF_THE_RUN})
    return config.replacing(data=Data(), evaluation=Protocol())


@dataclass(frozen=True)
class StudyIdentity:
    """search: of the training data, the fixed settings and the user's code. space: each key's distribution, as JSON."""

    search: Identity
    folds: int
    space: dict[str, str]
    is_default_space: bool

    @classmethod
    def of(cls, config: Config, data: list[str | None], space: dict[str, str], is_default: bool) -> "StudyIdentity":
        return cls(Identity.of(_shared_by_all_trials(config), data), config.tuning.folds, space, is_default)

    def _take_over(self, study: optuna.Study, is_corrected: bool) -> None:
        """Of an earlier format. From now on, it knows its code."""
        name = study.study_name
        stored = study.user_attrs[_ATTRIBUTE]
        if is_corrected:
            warn(
                f"The study '{name}' was begun by an earlier release, which did not train on the pool as asked. Its "
                "earlier trials compare badly with new ones; --overwrite starts again."
            )
        if self.search.code and "code" not in stored:
            code = listing(name for name, _ in self.search.code)
            warn(f"The study '{name}' was begun by an earlier release, which kept no record of {code}.")
            study.set_user_attr(_ATTRIBUTE, stored | {"code": self.search.code})

    def join(self, study: optuna.Study, is_corrected: bool = False) -> dict[str, str]:
        """Mark a new study as this search's, or refuse another's. Return the space in which it goes on."""
        name = study.study_name
        if not study.trials and _ATTRIBUTE not in study.user_attrs:
            content = {"format": STUDY_FORMAT, **self.search.to_json(), "folds": self.folds, "space": self.space}
            study.set_user_attr(_ATTRIBUTE, content)
        stored = study.user_attrs.get(_ATTRIBUTE)
        if stored is None or stored["format"] > STUDY_FORMAT:
            raise EegdlError(
                f"The study '{name}' was not made by this version of eegdl. Upgrade, or name another with --study."
            )
        stored = studies.in_todays_form(stored, self.search.code)
        earlier = Identity.from_json(stored, "the study")
        earlier = replace(earlier, config=_shared_by_all_trials(earlier.config), data=self.search.data)
        changes = [f"it was started with {change}" for change in self.search.differences(earlier)]
        if stored["data"] != self.search.data:
            changes.append("the trials are different")
        if stored["folds"] != self.folds:
            changes.append(f"it was started with {stored['folds']} inner folds")
        keeps_its_space = self.is_default_space and studies.is_of_the_first_release(stored)
        if not keeps_its_space and (keys := differences(stored["space"], self.space)):
            changes.append(f"the search space differs in {listing(keys)}")
        if changes:
            raise EegdlError(
                f"The study '{name}' cannot go on, as its scores would not be comparable: {'; '.join(changes)}. "
                "Undo that, or start a new study with another --out, and in a shared --storage another --study."
            )
        if stored["format"] < studies.IDENTITY_FORMAT:
            self._take_over(study, is_corrected)
        return dict(stored["space"]) if keeps_its_space else self.space
