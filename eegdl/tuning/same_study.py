"""Checks that a study which is resumed or joined is still the same search, so that its scores are comparable."""

from dataclasses import dataclass, replace
from typing import Any, Self

import optuna

from eegdl.config.catalog import differences
from eegdl.config.schema import Config, Data, Protocol
from eegdl.config.training import SHARED_TRAINING_KEYS, Training
from eegdl.decoder.identity import Identity
from eegdl.errors import EegdlError, listing, warn
from eegdl.migrate import studies

STUDY_FORMAT = 4
IDENTITY_ATTRIBUTE = "eegdl"  # the study's user attribute that holds its identity


def _comparable_settings(config: Config) -> Config:
    """Reset the settings that may differ between a study's workers, or that count through the data's fingerprint."""
    defaults = Training()
    config = config.with_training(**{key: getattr(defaults, key) for key in SHARED_TRAINING_KEYS})
    return config.replacing(data=Data(), evaluation=Protocol())


@dataclass(frozen=True)
class StudyIdentity:
    """All that must stay the same throughout a study.

    search: the identity of the training data, the fixed settings and the user's code.
    folds: the number of inner folds.
    space: each key's distribution, as JSON.
    """

    search: Identity
    folds: int
    space: dict[str, str]
    is_default_space: bool

    @classmethod
    def of(cls, config: Config, fingerprints: list[str | None], space: dict[str, str], is_default_space: bool) -> Self:
        search = Identity.of(_comparable_settings(config), fingerprints)
        return cls(search, config.tuning.folds, space, is_default_space)

    def join(self, study: optuna.Study, is_corrected: bool = False) -> dict[str, str]:
        """Mark a new study as this search's, or refuse another's. Return the space in which it goes on.

        is_corrected: earlier releases trained this model otherwise.
        """
        name = study.study_name
        if not study.trials and IDENTITY_ATTRIBUTE not in study.user_attrs:
            content = {"format": STUDY_FORMAT, **self.search.to_json(), "folds": self.folds, "space": self.space}
            study.set_user_attr(IDENTITY_ATTRIBUTE, content)
        stored = study.user_attrs.get(IDENTITY_ATTRIBUTE)
        if stored is None or stored["format"] > STUDY_FORMAT:
            raise EegdlError(
                f"The study '{name}' was not made by this version of eegdl. Upgrade, or name another with --study."
            )
        stored = studies.in_todays_form(stored, self.search.code)
        changes = self._changes_since(stored)
        if changes:
            raise EegdlError(
                f"The study '{name}' cannot go on, as its scores would not be comparable: {'; '.join(changes)}. "
                "Undo that, or start a new study with another --out, and in a shared --storage another --study."
            )
        if stored["format"] < studies.IDENTITY_FORMAT:
            self._adopt_earlier_format(study, is_corrected)
        if self._keeps_stored_space(stored):
            return dict(stored["space"])
        return self.space

    def _keeps_stored_space(self, stored: dict[str, Any]) -> bool:
        """Return whether the study goes on in the first release's default space, which was narrower."""
        return self.is_default_space and studies.is_of_the_first_release(stored)

    def _changes_since(self, stored: dict[str, Any]) -> list[str]:
        """Return a clause for each difference from the identity that a study has stored."""
        earlier = Identity.from_json(stored, "the study")
        # The data are compared below, with a message of their own.
        earlier = replace(earlier, config=_comparable_settings(earlier.config), data=self.search.data)
        changes = [f"it was started with {change}" for change in self.search.differences(earlier)]
        if stored["data"] != self.search.data:
            changes.append("the trials are different")
        if stored["folds"] != self.folds:
            changes.append(f"it was started with {stored['folds']} inner folds")
        if not self._keeps_stored_space(stored):
            changed_keys = differences(stored["space"], self.space)
            if changed_keys:
                changes.append(f"the search space differs in {listing(changed_keys)}")
        return changes

    def _adopt_earlier_format(self, study: optuna.Study, is_corrected: bool) -> None:
        """Warn of what an earlier release did otherwise, and record the user's code in its study from now on."""
        name = study.study_name
        stored = study.user_attrs[IDENTITY_ATTRIBUTE]
        if is_corrected:
            warn(
                f"The study '{name}' was begun by an earlier release, which did not train on the pool as asked. Its "
                "earlier trials compare badly with new ones; --overwrite starts again."
            )
        if self.search.code and "code" not in stored:
            code_names = listing(code_name for code_name, _ in self.search.code)
            warn(f"The study '{name}' was begun by an earlier release, which kept no record of {code_names}.")
            study.set_user_attr(IDENTITY_ATTRIBUTE, stored | {"code": self.search.code})
