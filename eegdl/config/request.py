"""Defines a request: a config, and which of its settings the user gave."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegdl.config import catalog
from eegdl.config.schema import Config
from eegdl.config.training import GROWTH_OF
from eegdl.errors import EegdlError
from eegdl.migrate.configs import is_old_key, is_size_key
from eegdl.migrate.runs import NAMES_FORMAT
from eegdl.usercode import has_name_after_colon

_OF_ONE_COMMAND = ("evaluation", "tuning")  # the config of one command's run may be given to another

# Fine-tuning takes these from a model with a pretrained backbone, unless they are given.
PASSED_ON_BY_A_BACKBONE = (
    "align.mode",
    "training.augment",
    "training.finetune_lr",
    "training.most_epochs",
    "training.weight_decay",
)


def is_under(key: str, section: str) -> bool:
    """Return whether the dotted `key` is `section`, or lies within it."""
    return key == section or key.startswith(f"{section}.")


def _is_under_any(key: str, sections: Iterable[str]) -> bool:
    return any(is_under(key, section) for section in sections)


@dataclass(frozen=True)
class Request:
    """What was asked for one model, before any data is seen.

    given: the dotted keys that the user set, in today's spelling.
    dropped: keys in the first release's spelling that no voter of this model takes, and that `config` does not hold.
    """

    config: Config
    given: frozenset[str] = frozenset()
    dropped: frozenset[str] = frozenset()

    @classmethod
    def stored(cls, config: Config) -> "Request":
        """Return the request behind a config that holds every key. Values from no shipped model count as given."""
        baselines = [catalog.load_config("default")]
        if config.model in catalog.model_names() or has_name_after_colon(config.model):
            baselines.append(catalog.load_config(config.model))
        given = {"model"}
        for key in _changed_keys(config, baselines):
            if not _is_under_any(key, _OF_ONE_COMMAND) and not _was_unset_by_steps(config, key):
                given.add(key)
        if config.commands and config.data.init:  # a default value must not give way to the start model's rule
            given |= {f"commands.{key}" for key, value in config.commands if value is not None}
        if config.has_backbone and config.data.init:
            given |= {key for key in PASSED_ON_BY_A_BACKBONE if catalog.setting(config, key) is not None}
        return cls(config, frozenset(given))

    def given_under(self, *sections: str) -> list[str]:
        """Return the given keys that lie in any of these sections, sorted."""
        return sorted(key for key in self.given if _is_under_any(key, sections))

    def with_settings(self, settings: Mapping[str, Any]) -> "Request":
        """Change dotted keys, which then count as given."""
        if not settings:
            return self
        config = catalog.with_settings(self.config, settings, self.given)
        given, dropped = _given_keys(settings, self.config, config)
        config = with_exact_steps(config, given, self.given)
        for key in given:  # the name of a variant, as in `default align.mode=none`, would no longer be true
            config = config.replacing(model=re.sub(rf" {re.escape(key)}=\S+", "", config.model))
        return Request(config, self.given | given, self.dropped | dropped)

    @property
    def braindecode_network(self) -> str | None:
        """The name of its first voter that is one of braindecode's."""
        for name, network in self.config.networks.items():
            if network.module.startswith("braindecode:"):
                return name
        return None

    def with_pretrained(self, source: str) -> "Request":
        """Start its first network of braindecode's from the weights in `source`, as `--pretrained` does."""
        name = self.braindecode_network
        if name is None:
            raise EegdlError(
                "--pretrained needs the model that the weights belong to, as in --model braindecode:CBraMod. "
                "To start from a model of eegdl's, use --init."
            )
        return self.with_settings({f"voters.{name}.pretrained.source": source})

    def as_begun(self, stored_format: int | None) -> "Request":
        """Return it as the release that began a run or study of this format understood it. None is a new one."""
        config = catalog.as_begun(self.config, stored_format)
        if stored_format is not None and stored_format < NAMES_FORMAT:
            config = catalog.with_bids_names(config)
        return self.with_config(config)

    def with_config(self, config: Config) -> "Request":
        """Change settings on the user's behalf, so that they do not count as given."""
        return Request(config, self.given, self.dropped)


def with_exact_steps(config: Config, given: Collection[str], given_before: Collection[str] = ()) -> Config:
    """Keep a number of steps that the user gives from growing with the data, unless they ask for that too.

    given: the dotted keys that were just set. given_before: those that were set earlier.
    """
    growth_keys = []
    for key in given:
        section, _, name = key.rpartition(".")
        if re.fullmatch(r"(voters\.[^.]+\.)?training", section) and name in GROWTH_OF:
            growth_keys.append(f"{section}.{GROWTH_OF[name]}")
    changes = {key: None for key in sorted(growth_keys) if key not in given and key not in given_before}
    if not changes:
        return config
    return catalog.with_settings(config, changes)


def _was_unset_by_steps(config: Config, key: str) -> bool:
    """Return whether this key is as `with_exact_steps` leaves it."""
    name = key.rpartition(".")[2]
    return name in GROWTH_OF.values() and catalog.setting(config, key) is None


def _changed_keys(config: Config, baselines: Iterable[Config]) -> set[str]:
    """Return the keys whose values are neither the schema's defaults nor those of any baseline."""
    tree = config.model_dump(mode="json")
    keys = set(catalog.flatten(config.model_dump(mode="json", exclude_defaults=True)))
    for baseline in baselines:
        keys &= set(catalog.differences(baseline.model_dump(mode="json"), tree))
    return keys


def _has_value(config: Config, key: str, value: Any) -> bool:
    try:
        return bool(catalog.setting(config, key) == value)
    except (EegdlError, LookupError, ValueError):
        return False


def _given_keys(settings: Mapping[str, Any], before: Config, after: Config) -> tuple[set[str], set[str]]:
    """Return the keys that these settings give, and those that are dropped. Old keys are known by their effect."""
    given = set[str]()
    dropped = set[str]()
    for key, value in settings.items():
        leaves = catalog.flatten(catalog.unflatten({key: value}))
        if not is_old_key(key):
            given |= set(leaves)
            continue
        given |= {changed for changed in _changed_keys(after, [before]) if is_under(changed, "voters")}
        for leaf, leaf_value in leaves.items():
            if is_size_key(leaf) and not _has_value(after, leaf, leaf_value):
                dropped.add(leaf)
    return given, dropped


def load_request(
    model: str | None = None, file: Path | None = None, settings: Mapping[str, Any] | None = None
) -> Request:
    """Start from the shipped `model` (or the one that `file` names), then apply `file`, then `settings`."""
    config = catalog.load_config(model, file)
    in_file = {}
    if file and not catalog.is_shipped(file):  # the keys of a shipped file are not the user's
        in_file = catalog.read_settings(file)
    if "model" in in_file and catalog.is_whole(in_file):
        request = Request.stored(config)
    elif in_file:
        given, dropped = _given_keys(in_file, catalog.load_config(config.model), config)
        request = Request(with_exact_steps(config, given), frozenset(given), frozenset(dropped))
    else:
        request = Request(config)
    if model:
        request = Request(request.config, request.given | {"model"}, request.dropped)
    return request.with_settings(settings or {})
