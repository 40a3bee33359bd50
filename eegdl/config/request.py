"""A request: a config, and which of its settings the user gave."""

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
    """Whether the dotted `key` is `section`, or lies within it."""
    return key == section or key.startswith(f"{section}.")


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
        """From a config that holds every key. Those count as given that no shipped model has put there."""
        baselines = [catalog.load_config("default")]
        if config.model in catalog.model_names() or has_name_after_colon(config.model):
            baselines.append(catalog.load_config(config.model))
        keys = _changed_keys(config, baselines)
        given = {key for key in keys if not any(is_under(key, section) for section in _OF_ONE_COMMAND)}
        growth = {key for key in given if key.rpartition(".")[2] in GROWTH_OF.values()}
        given -= {key for key in growth if catalog.setting(config, key) is None}  # `steps` has unset them
        if config.commands and config.data.init:  # a default value must not give way to the start model's rule
            given |= {f"commands.{key}" for key, value in config.commands if value is not None}
        if config.has_backbone and config.data.init:
            given |= {key for key in PASSED_ON_BY_A_BACKBONE if catalog.setting(config, key) is not None}
        return cls(config, frozenset({"model", *given}))

    def given_under(self, *sections: str) -> list[str]:
        return sorted(key for key in self.given if any(is_under(key, section) for section in sections))

    def with_settings(self, settings: Mapping[str, Any]) -> "Request":
        """Change dotted keys, which then count as given."""
        if not settings:
            return self
        config = catalog.with_settings(self.config, settings)
        given, dropped = _given_keys(settings, self.config, config)
        return Request(with_exact_steps(config, given, self.given), self.given | given, self.dropped | dropped)

    @property
    def braindecode_network(self) -> str | None:
        """The name of its first voter that is one of braindecode's."""
        networks = self.config.networks.items()
        return next((name for name, network in networks if network.module.startswith("braindecode:")), None)

    def with_pretrained(self, source: str) -> "Request":
        name = self.braindecode_network
        if name is None:
            raise EegdlError(
                "--pretrained needs the model that the weights belong to, as in --model braindecode:CBraMod. "
                "To start from a model of eegdl's, use --init."
            )
        return self.with_settings({f"voters.{name}.pretrained.source": source})

    def with_config(self, config: Config) -> "Request":
        """Change settings on the user's behalf."""
        return Request(config, self.given, self.dropped)


def with_exact_steps(config: Config, given: Collection[str], given_before: Collection[str] = ()) -> Config:
    """A number of steps that the user gives does not grow with the data, unless they ask for that too.

    given: the dotted keys that were just set.
    """
    unset = []
    for key in given:
        section, _, name = key.rpartition(".")
        if re.fullmatch(r"(voters\.[^.]+\.)?training", section) and name in GROWTH_OF:
            unset.append(f"{section}.{GROWTH_OF[name]}")
    changes = {key: None for key in sorted(unset) if key not in given and key not in given_before}
    return catalog.with_settings(config, changes) if changes else config


def _changed_keys(config: Config, baselines: Iterable[Config]) -> set[str]:
    """The keys whose values are neither the schema's defaults nor those of any baseline."""
    tree = config.model_dump(mode="json")
    keys = set(catalog.flatten(config.model_dump(mode="json", exclude_defaults=True)))
    for baseline in baselines:
        keys &= set(catalog.differences(baseline.model_dump(mode="json"), tree))
    return keys


def _holds(config: Config, key: str, value: Any) -> bool:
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
        dropped |= {leaf for leaf, item in leaves.items() if is_size_key(leaf) and not _holds(after, leaf, item)}
    return given, dropped


def load_request(
    model: str | None = None, file: Path | None = None, settings: Mapping[str, Any] | None = None
) -> Request:
    """Start from the shipped `model` (or the one that `file` names), then apply `file`, then `settings`."""
    config = catalog.load_config(model, file)
    in_file = catalog.read_settings(file) if file and not catalog.is_shipped(file) else {}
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
