"""Reads what a table needs of a finished run, from its folder or from the `Evaluation` that it returned."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegdl import limits
from eegdl.config.catalog import read_settings, validate
from eegdl.config.record import recorded_tree
from eegdl.config.schema import Config
from eegdl.data.opening.spellings import data_set_of
from eegdl.errors import EegdlError, listing
from eegdl.files import read_text
from eegdl.metrics.facts import RunFacts
from eegdl.metrics.results import Evaluation

_KEYS_OF_ANY_RUN = {"accuracy", "protocol", "data"}
# What may differ between two runs of one model: where and with which seed it ran, and on whom.
_NOT_OF_THE_MODEL: dict[str, Any] = {
    "seed": True,
    "description": True,
    "evaluation": True,
    "data": {"files", "test", "labels", "names"},
    "training": {"device", "devices"},
    "tuning": {"storage", "study"},
}


def read_json(folder: Path, name: str) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(folder / name, limits.LABEL_BYTES)))
    except (ValueError, TypeError) as error:
        raise EegdlError(f"{folder} is not a finished run: it has no readable {name}.") from error


def read_metrics(folder: Path) -> dict[str, Any]:
    metrics = read_json(folder, "metrics.json")
    if not _KEYS_OF_ANY_RUN.issubset(metrics):
        raise EegdlError(f"{folder} is not an eegdl run: its metrics.json has other content.")
    return metrics


@dataclass(frozen=True, eq=False)
class FinishedRun:
    """name: its folder, for messages and to tell its models from others of their name. configs: by the model's name."""

    name: str
    metrics: dict[str, Any]
    configs: Mapping[str, Config]
    facts: RunFacts

    @classmethod
    def of(cls, result: Evaluation, name: str) -> "FinishedRun":
        evaluations = (result.models or {result.model: result}).values()
        configs = {each.model: validate(recorded_tree(each.config)) for each in evaluations if each.config}
        return cls(name, result.to_json(), configs, result.facts or RunFacts())

    @classmethod
    def read(cls, folder: Path) -> "FinishedRun":
        """Open a run of any release. One without `facts.json` has no costs, and is known by its files' folder."""
        metrics = read_metrics(folder)
        config = validate(read_settings(folder / "config.yaml"), f" in {folder / 'config.yaml'}")
        rivals = [validate(rival) for rival in config.evaluation.rivals]
        configs = {metrics["model"]: config} | {rival.model: rival for rival in rivals}
        facts = RunFacts(data_set_of(config.data.files), data_set_of(config.data.test))
        if (folder / "facts.json").exists():
            try:
                facts = RunFacts(**read_json(folder, "facts.json"))
            except TypeError as error:
                raise EegdlError(f"{folder / 'facts.json'} is damaged, or is from a newer eegdl.") from error
        return cls(str(folder), metrics, configs, facts)

    @property
    def models(self) -> dict[str, dict[str, Any]]:
        """Each model's own `metrics.json`, by its name."""
        return dict(self.metrics.get("models") or {self.metrics["model"]: self.metrics})

    @property
    def is_self_paced(self) -> bool:
        return bool(self.metrics.get("commands"))

    @property
    def has_score(self) -> bool:
        return self.is_self_paced or self.metrics["accuracy"] is not None

    @property
    def classes(self) -> list[str]:
        return sorted(self.metrics.get("classes") or [])

    @property
    def protocol(self) -> str:
        """The protocol's name, with whatever else decides its splits."""
        settings = self.configs[self.metrics["model"]].evaluation
        words = [self.metrics["protocol"]]
        if words[0] == settings.protocol:  # and so it is a run of `evaluate`
            if settings.test_sessions:
                words.append(f"testing {listing(settings.test_sessions)}")
            if settings.folds:
                words.append(f"last {settings.folds}" if words[0] == "sessions" else f"{settings.folds} folds")
            if settings.repeats > 1:
                words.append(f"{settings.repeats} repeats")
        if self.is_self_paced:
            words.append("self-paced")
        return ", ".join(words)

    def settings_of(self, model: str) -> str:
        """Return a text that is equal for the same model in another run."""
        config = self.configs[model]
        taking_part = config.taking_part(with_pool=bool(config.data.pool))
        return json.dumps(taking_part.model_dump(mode="json", exclude=_NOT_OF_THE_MODEL), sort_keys=True)

    def by_seed(self, model: str) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield each of a model's seeds with its scores."""
        metrics = self.models[model]
        for scores in metrics.get("per_seed") or [metrics | {"seed": self.configs[model].seed}]:
            yield scores["seed"], scores
