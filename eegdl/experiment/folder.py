"""The run folder: claiming it without losing anything, and writing its files."""

import itertools
import json
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegdl import limits
from eegdl.config.catalog import IDLE_VOTERS, as_begun
from eegdl.config.record import recorded_tree
from eegdl.config.request import Request
from eegdl.config.schema import Config
from eegdl.config.training import Training
from eegdl.config.voters import AnyVoter
from eegdl.config.yaml_text import dump_yaml
from eegdl.errors import EegdlError
from eegdl.files import read_text, write_text
from eegdl.migrate.runs import first_format
from eegdl.training.devices import is_main_process

RUN_FORMAT = 3
_OURS = (
    "run.json", "config.yaml", "best.yaml", "metrics.json", "findings.json", "predictions.csv", "report.html",
    "commands.csv", "model.eegdl", "study.journal", "checkpoints", "logs", "folds", "models",
)  # fmt: skip
_SHARED_PATH = "EEGDL_RUN_FOLDER"  # tells the ranks that DDP starts which folder the first one chose


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1 if path.name != "findings.json" else None, ensure_ascii=False) + "\n")


def write_config(path: Path, config: Config, idle_voters: Mapping[str, AnyVoter], remarks: Sequence[str] = ()) -> None:
    """remarks: they stand above the settings, each as one line of comment."""
    tree = recorded_tree(config.replacing(voters=config.voters | dict(idle_voters)))
    if idle := [name for name in idle_voters if name not in config.voters]:
        tree[IDLE_VOTERS] = {name: tree["voters"].pop(name) for name in idle}
    printable = ("".join(letter if letter.isprintable() else " " for letter in remark) for remark in remarks)
    write_text(path, "".join(f"# {remark}\n" for remark in printable) + dump_yaml(tree))


def _next_free(command: str) -> int:
    return next(n for n in itertools.count(1) if not Path("runs", f"{command}-{n}").exists())


@dataclass
class RunFolder:
    path: Path
    command: str
    resume: bool = False
    overwrite: bool = False
    numbered: bool = False  # no folder was named, so `begin` takes the next number that is free by then

    @classmethod
    def choose(cls, out: Path | None, command: str, resume: bool = False, overwrite: bool = False) -> "RunFolder":
        """Without `out`, take the next free `runs/COMMAND-N`, or the last one to resume. Nothing is written yet."""
        if resume and overwrite:
            raise EegdlError("--resume keeps a run and --overwrite replaces it. Give only one.")
        path = out or Path("runs", f"{command}-{max(1, _next_free(command) - resume)}")
        return cls(path, command, resume, overwrite, numbered=out is None and not resume)

    def stamp(self) -> dict[str, Any]:
        """The content of `run.json`; empty if there is no run."""
        file = self.path / "run.json"
        try:
            stamp = dict(json.loads(read_text(file, limits.CONFIG_BYTES))) if file.exists() else {}
        except (ValueError, TypeError) as error:
            raise EegdlError(f"{file} is damaged. Give another --out.") from error
        if stamp.get("format", 0) > RUN_FORMAT:
            raise EegdlError(f"{self.path} was written by a newer eegdl. Upgrade, or give another --out.")
        return stamp

    @property
    def starts_anew(self) -> bool:
        return self.overwrite or self.numbered

    def check(self, training: Training) -> None:
        """Refuse a folder that this run would harm."""
        if self.numbered or not is_main_process(training):
            return
        if self.path.exists() and not self.path.is_dir():
            raise EegdlError(f"--out {self.path} is a file. Give a folder.")
        content = [item.name for item in self.path.iterdir() if item.name[0] != "."] if self.path.is_dir() else []
        kind = self.stamp().get("command")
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
                os.environ[_SHARED_PATH] = str(self.path)
                self.numbered = False
            except OSError as error:
                if not self.path.exists():
                    raise EegdlError(f"Cannot write {self.path}: {error.strerror}.") from error

    def claim(self, training: Training) -> bool:
        """Make the folder ready to write to. Return False in the processes of a DDP job that write nothing."""
        if not is_main_process(training):
            self.path = Path(os.environ.get(_SHARED_PATH, self.path)) if self.numbered else self.path
            return False
        self._take_number()
        if self.overwrite and self.stamp():
            for item in (self.path / name for name in _OURS):
                if item.is_dir():
                    shutil.rmtree(item)
                else:
                    item.unlink(missing_ok=True)
        return True

    def record(self, identity: dict[str, Any]) -> None:
        """Write `run.json`, by which the run goes on."""
        began = first_format(self.stamp()) or RUN_FORMAT
        stamp = {"format": RUN_FORMAT, "first_format": began, "command": self.command, **identity}
        write_json(self.path / "run.json", stamp)


def continued(requests: Sequence[Request], folder: RunFolder | None) -> list[Request]:
    """Shipped models have gained parts since the earlier releases, and a run of those goes on without them."""
    began = first_format(folder.stamp()) if folder and not folder.starts_anew else None
    return [request.with_config(as_begun(request.config, began)) for request in requests]
