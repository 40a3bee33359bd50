"""The run folder: claiming it without losing anything, and writing its files."""

import itertools
import json
import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegdl import limits
from eegdl.config.catalog import as_first_released, differences, validate
from eegdl.config.schema import Config
from eegdl.config.yaml_text import dump_yaml, read_yaml
from eegdl.errors import EegdlError, listing
from eegdl.files import read_text, write_text
from eegdl.training.devices import is_main_process

RUN_FORMAT = 2
_OURS = (
    "run.json", "config.yaml", "best.yaml", "metrics.json", "findings.json", "predictions.csv", "report.html",
    "commands.csv", "model.eegdl", "study.journal", "checkpoints", "logs", "folds", "models",
)  # fmt: skip
_PATHS = ("files", "test", "pool", "init", "labels")
_SHARED_PATH = "EEGDL_RUN_FOLDER"  # tells the ranks that DDP starts which folder the first one chose


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1 if path.name != "findings.json" else None, ensure_ascii=False) + "\n")


def _portable(config: Config) -> dict[str, Any]:
    """With whole paths, so that the config repeats its run from any folder."""

    def whole(source: str) -> str:
        return (
            source if source.lower().startswith(("moabb:", "physionet:")) else str(Path(source).expanduser().absolute())
        )

    content = json.loads(re.sub(r'(:[\w.<>]+)#[0-9a-f]+"', r'\1"', config.model_dump_json()))  # objects, by their class
    for voter in (voter for voter in content["voters"].values() if voter.get("start_from")):
        voter["start_from"] = whole(voter["start_from"])
    for key in _PATHS:
        value = content["data"][key]
        content["data"][key] = [whole(item) for item in value] if isinstance(value, list) else value and whole(value)
    return content


def _comparable(config: Config) -> dict[str, Any]:
    """Without what may change when a run goes on. The trials are compared by their content."""
    free = {"data": {"files", "test", "pool"}, "training": {"device"}, "description": True, "evaluation": {"rivals"}}
    rivals = {rival["model"]: _comparable(validate(rival)) for rival in config.evaluation.rivals}
    return config.model_dump(mode="json", exclude=free) | {"rivals": rivals}  # type: ignore[arg-type]


def write_config(path: Path, config: Config) -> None:
    write_text(path, dump_yaml(_portable(config)))


def _next_free(command: str) -> int:
    return next(n for n in itertools.count(1) if not Path("runs", f"{command}-{n}").exists())


@dataclass
class RunFolder:
    path: Path
    command: str
    resume: bool = False
    overwrite: bool = False
    kept: bool = True  # False for a scratch folder, which gets no model and no report
    numbered: bool = False  # no folder was named, so `begin` takes the next number that is free by then

    @classmethod
    def choose(cls, out: Path | None, command: str, resume: bool = False, overwrite: bool = False) -> "RunFolder":
        """Without `out`, take the next free `runs/COMMAND-N`, or the last one to resume. Nothing is written yet."""
        if resume and overwrite:
            raise EegdlError("--resume keeps a run and --overwrite replaces it. Give only one.")
        path = out or Path("runs", f"{command}-{max(1, _next_free(command) - resume)}")
        return cls(path, command, resume, overwrite, numbered=out is None and not resume)

    def _stamp(self) -> dict[str, Any]:
        file = self.path / "run.json"
        try:
            stamp = dict(json.loads(read_text(file, limits.CONFIG_BYTES))) if file.exists() else {}
        except (ValueError, TypeError) as error:
            raise EegdlError(f"{file} is damaged. Give another --out.") from error
        if stamp.get("format", 0) > RUN_FORMAT:
            raise EegdlError(f"{self.path} was written by a newer eegdl. Upgrade, or give another --out.")
        return stamp

    def continued(self, config: Config) -> Config:
        """Shipped models have gained parts since the first release, and a run of that one goes on without them."""
        is_old = not self.overwrite and not self.numbered and self._stamp().get("format") == 1
        return as_first_released(config) if is_old else config

    def check(self, config: Config) -> None:
        """Refuse a folder that this run would harm."""
        if self.numbered or not is_main_process(config.training):
            return
        if self.path.exists() and not self.path.is_dir():
            raise EegdlError(f"--out {self.path} is a file. Give a folder.")
        content = [item.name for item in self.path.iterdir() if item.name[0] != "."] if self.path.is_dir() else []
        kind = self._stamp().get("command")
        if self.resume and kind != self.command:
            raise EegdlError(
                f"There is no {self.command} run to resume in {self.path}. Check --out, or leave out --resume."
            )
        if content and not kind and (not self.overwrite or set(content) & set(_OURS)):
            raise EegdlError(
                f"{self.path} already exists, and holds files that are not an eegdl run. Give another --out."
            )
        # A study, or an unfinished evaluation, goes on by itself: that replaces nothing.
        unfinished = kind == "evaluate" and not (self.path / "metrics.json").exists()
        if kind and not (self.resume or self.overwrite or (kind == self.command and (kind == "tune" or unfinished))):
            raise EegdlError(f"{self.path} already holds a run. Give another --out, or add --resume or --overwrite.")

    def _take_number(self) -> None:
        """Jobs that start together must not share a folder: only one of them can make it."""
        while self.numbered:
            self.path = Path("runs", f"{self.command}-{_next_free(self.command)}")
            try:
                self.path.mkdir(parents=True)
                os.environ[_SHARED_PATH], self.numbered = str(self.path), False
            except OSError as error:
                if not self.path.exists():
                    raise EegdlError(f"Cannot write {self.path}: {error.strerror}.") from error

    def begin(self, config: Config, fingerprint: list[str | None]) -> None:
        """Start writing, once the input is known to be good. A run goes on only with the same data and settings."""
        if not is_main_process(config.training):
            self.path = Path(os.environ.get(_SHARED_PATH, self.path)) if self.numbered else self.path
            return
        if self.numbered:
            self._take_number()
        stamp = self._stamp()
        if stamp and self.overwrite:
            for item in (self.path / name for name in _OURS):
                shutil.rmtree(item) if item.is_dir() else item.unlink(missing_ok=True)
        elif stamp and self.command != "tune" and (self.path / "config.yaml").exists():
            changed = differences(
                *(_comparable(validate(tree)) for tree in (read_yaml(self.path / "config.yaml"), _portable(config)))
            )
            if changed or stamp["data"] != fingerprint:
                what = f"other settings ({listing(changed)})" if changed else "other trials"
                raise EegdlError(
                    f"The run in {self.path} was started with {what}. Repeat its command, or give another --out."
                )
        if not stamp or self.overwrite or not (self.path / "config.yaml").exists():
            write_json(self.path / "run.json", {"format": RUN_FORMAT, "command": self.command, "data": fingerprint})
            write_config(self.path / "config.yaml", config)
