"""Names all that results depend on.

This identity is the one key for resuming a run, for going on with a study, and for kept pretraining.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from eegdl import usercode
from eegdl.config.catalog import differences, flatten, validate
from eegdl.config.record import recorded_tree
from eegdl.config.schema import Config, Data, Protocol, Tuning
from eegdl.config.trust import all_code
from eegdl.data.memory.cache import content_key
from eegdl.decoder.code_digest import code_digest
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import digest_of
from eegdl.errors import EegdlError, listing

_NOT_COMPARED = {
    "data": {"files", "test", "pool", "unlabelled", "init", "labels"},  # these count by their content
    "training": {"device"},
    "description": True,
    "evaluation": {"rivals", "seeds", "shots"},  # each seed and point is stored apart, so that more can be added
    "tuning": True,
}
_COUNTS_BY_ITS_DIGEST = ".pretrained.source"


def _without_folder(name: Any) -> Any:
    """Return a setting without the folder of any code that it names. Code counts by its content, wherever it lies."""
    if isinstance(name, str) and ".py:" in name:
        return PurePath(usercode.without_mark(name)).name
    return name


def _compared_settings(config: Config) -> dict[str, Any]:
    """Return the settings that results depend on, by their dotted keys, with those of the config's rivals.

    Rivals are read and split as the config is, so of `data` and `evaluation`, only what can be a rival's own counts.
    """
    settings = flatten(config.model_dump(mode="json", exclude=_NOT_COMPARED))  # type: ignore[arg-type]
    for rival in map(validate, config.evaluation.rivals):
        rival_data = Data(**rival.data.model_dump(include={"window", "channels", "keep_namesakes"}))
        rival_settings = _compared_settings(rival.replacing(data=rival_data, evaluation=Protocol()))
        settings |= flatten(rival_settings, f"rivals.{rival.model}.")
    return {key: _without_folder(value) for key, value in settings.items() if not key.endswith(_COUNTS_BY_ITS_DIGEST)}


def _digests_of_code(config: Config) -> Iterator[list[str]]:
    """Yield [name, digest] for each piece of the user's code and each file of weights, those of rivals included."""
    for name in all_code(config):
        with contextlib.suppress(EegdlError):  # barred or absent, so it never runs
            yield [_without_folder(usercode.without_mark(name)), code_digest(name)]
    for model_config in [config, *map(validate, config.evaluation.rivals)]:
        for network in model_config.networks.values():
            weights = Path(network.start_from or "").expanduser()
            if weights.is_file():
                yield [weights.name, content_key([weights], None)]


@dataclass(frozen=True)
class Identity:
    """Two pieces of work with one identity give the same results.

    data: the fingerprints of the trials, test trials and pool.
    code: the name and digest of each piece of the user's code, and of each file of weights.
    start: the digest of the model to start from.
    """

    config: Config
    data: list[str | None]
    code: list[list[str]]
    start: str | None = None

    @classmethod
    def of(cls, config: Config, data: list[str | None], init: Model | None = None) -> "Identity":
        start = None
        if init is not None:
            start = digest_of(init)
        recorded = validate(recorded_tree(config.replacing(tuning=Tuning())))
        return cls(recorded, data, list(_digests_of_code(config)), start)

    def key(self) -> str:
        """Return a digest of the whole identity, which can be part of a file's name."""
        text = json.dumps([_compared_settings(self.config), self.data, self.code, self.start])
        return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()

    def differences(self, earlier: "Identity") -> list[str]:
        """Say in what `earlier` work differed, each as it would follow "with"."""
        changes = []
        keys = differences(_compared_settings(earlier.config), _compared_settings(self.config))
        if keys:
            changes.append(f"other settings ({listing(keys)})")
        if self.data != earlier.data:
            changes.append("other trials")
        if self.start != earlier.start:
            changes.append("another --init model")
        known_names = {name for name, _ in earlier.code}
        edited = [name for name, digest in self.code if name in known_names and [name, digest] not in earlier.code]
        is_unexplained = self.code != earlier.code and not changes
        if edited or is_unexplained:
            names = edited or [name for name, _ in self.code]
            changes.append(f"other code, parameters or weights of {listing(dict.fromkeys(names))}")
        return changes

    def to_json(self) -> dict[str, Any]:
        settings = self.config.model_dump(mode="json")
        return {"data": self.data, "code": self.code, "start": self.start, "settings": settings}

    @classmethod
    def from_json(cls, content: dict[str, Any], source: object) -> "Identity":
        config = validate(content["settings"], f" in {source}")
        return cls(config, content["data"], content["code"], content["start"])
