"""Claims a run folder without losing anything, and writes its files."""

import hashlib
import itertools
import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegdl import limits
from eegdl.config.catalog import IDLE_VOTERS
from eegdl.config.record import recorded_tree
from eegdl.config.request import Request
from eegdl.config.schema import Config
from eegdl.config.training import Training
from eegdl.config.voters import AnyVoter
from eegdl.config.yaml_text import dump_yaml
from eegdl.errors import EegdlError, warn
from eegdl.experiment.folder_lock import as_writer, gate, refuse_other_writers
from eegdl.files import read_text, write_text
from eegdl.locks import remove_leftovers
from eegdl.migrate.runs import first_format
from eegdl.shortage import raise_if_shortage
from eegdl.training.devices import is_main_process
from eegdl.versions import installed_versions

RUN_FORMAT = 4
_RUN_CONTENTS = (
    "config.yaml", "best.yaml", "metrics.json", "findings.json", "predictions.csv", "report.html", "commands.csv",
    "model.eegdl", "study.journal", "checkpoints", "logs", "folds", "models", "facts.json", "report-figures",
    "run.json",  # last, so that a folder that is half deleted is still known as a run
)  # fmt: skip
# A run's files that users edit, or have of their own. Their first line is a comment with a digest of the rest.
_FIRST_LINES = {"methods.md": "<!-- Written by eegdl: {} -->", "references.bib": "% Written by eegdl: {}"}
_FOLDER_VARIABLE = "EEGDL_RUN_FOLDER"  # tells the ranks that DDP starts which folder the first one chose


def write_json(path: Path, content: Any) -> None:
    indent = None if path.name == "findings.json" else 1
    write_text(path, json.dumps(content, indent=indent, ensure_ascii=False) + "\n")


def with_first_line(name: str, text: str) -> str:
    """Return the content of `methods.md` or `references.bib`, by which a later run knows it as unedited."""
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=6).hexdigest()
    return f"{_FIRST_LINES[name].format(digest)}\n\n{text}"


def is_the_users_own(path: Path) -> bool:
    """Return whether such a file is there, and is not as a run has written it."""
    if not path.is_file():
        return path.exists()
    content = path.read_text("utf-8", errors="replace")
    return content != with_first_line(path.name, content.partition("\n\n")[2])


def _as_comment(remark: str) -> str:
    """Return one line of YAML comment. Line breaks and other unprintable characters become spaces."""
    printable = "".join(letter if letter.isprintable() else " " for letter in remark)
    return f"# {printable}\n"


def write_config(path: Path, config: Config, idle_voters: Mapping[str, AnyVoter], remarks: Sequence[str] = ()) -> None:
    """Write a config as YAML, with its idle voters in a section of their own, and `remarks` above it as comments."""
    tree = recorded_tree(config.replacing(voters=config.voters | dict(idle_voters)))
    idle = [name for name in idle_voters if name not in config.voters]
    if idle:
        tree[IDLE_VOTERS] = {name: tree["voters"].pop(name) for name in idle}
    write_text(path, "".join(map(_as_comment, remarks)) + dump_yaml(tree))


def _numbered_path(command: str, number: int) -> Path:
    return Path("runs", f"{command}-{number}")


def _next_free_number(command: str) -> int:
    return next(n for n in itertools.count(1) if not _numbered_path(command, n).exists())


@dataclass
class RunFolder:
    """The folder of one run, and what may be done with a run that it already holds."""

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
        if out is not None:
            return cls(out, command, resume, overwrite)
        number = _next_free_number(command)
        if resume:
            number = max(1, number - 1)
        return cls(_numbered_path(command, number), command, resume, overwrite, numbered=not resume)

    def stamp(self) -> dict[str, Any]:
        """Return the content of `run.json`; empty if there is no run."""
        file = self.path / "run.json"
        if not file.exists():
            return {}
        try:
            stamp = dict(json.loads(read_text(file, limits.CONFIG_BYTES)))
        except (ValueError, TypeError) as error:
            raise EegdlError(f"{file} is damaged. Give another --out.") from error
        if stamp.get("format", 0) > RUN_FORMAT:
            raise EegdlError(f"{self.path} was written by a newer eegdl. Upgrade, or give another --out.")
        return stamp

    @property
    def starts_anew(self) -> bool:
        return self.overwrite or self.numbered

    def _visible_names(self) -> set[str]:
        if not self.path.is_dir():
            return set()
        return {item.name for item in self.path.iterdir() if not item.name.startswith(".")}

    def _goes_on_by_itself(self, stored_command: str) -> bool:
        """Return whether the run is a study or an unfinished evaluation of this command: going on replaces nothing."""
        if stored_command != self.command:
            return False
        is_unfinished_evaluation = stored_command == "evaluate" and not (self.path / "metrics.json").exists()
        return stored_command == "tune" or is_unfinished_evaluation

    def check(self, training: Training) -> None:
        """Refuse a folder that this run would harm."""
        if self.numbered or not is_main_process(training):
            return
        if self.path.exists() and not self.path.is_dir():
            raise EegdlError(f"--out {self.path} is a file. Give a folder.")
        may_join = self.command == "tune" and not self.overwrite  # which study it is, `claim` checks
        refuse_other_writers(self.path, "tune" if may_join else None)
        self._check_contents()

    def _check_contents(self) -> None:
        names = self._visible_names()
        stored_command = self.stamp().get("command")
        stopped_before_writing = self.path.is_dir() and not names
        if self.resume and stored_command != self.command and not stopped_before_writing:
            raise EegdlError(
                f"There is no {self.command} run to resume in {self.path}. Check --out, or leave out --resume."
            )
        if not stored_command:
            may_write_beside = self.overwrite and names.isdisjoint(_RUN_CONTENTS)
            if names and not may_write_beside:
                raise EegdlError(
                    f"{self.path} already exists, and holds files that are not an eegdl run. Give another --out."
                )
        elif not (self.resume or self.overwrite or self._goes_on_by_itself(stored_command)):
            raise EegdlError(f"{self.path} already holds a run. Give another --out, or add --resume or --overwrite.")

    def _take_number(self) -> None:
        """Make the next numbered folder. Jobs that start together do not share one, as only one of them can make it."""
        while self.numbered:
            self.path = _numbered_path(self.command, _next_free_number(self.command))
            try:
                self.path.mkdir(parents=True)
                os.environ[_FOLDER_VARIABLE] = str(self.path)
                self.numbered = False
            except OSError as error:
                if not self.path.exists():
                    raise_if_shortage(error, f"writing {self.path}")
                    raise EegdlError(f"Cannot write {self.path}: {error.strerror}.") from error

    def _delete_run(self) -> None:
        """Delete what a run writes, and leave any other file."""
        for name in _FIRST_LINES:
            if not is_the_users_own(self.path / name):
                (self.path / name).unlink(missing_ok=True)
        for name in _RUN_CONTENTS:
            item = self.path / name
            if item.is_dir():
                shutil.rmtree(item)
            else:
                item.unlink(missing_ok=True)

    def _remove_leftovers(self) -> None:
        remove_leftovers(self.path)
        for name in _RUN_CONTENTS:
            for subfolder, _, _ in os.walk(self.path / name):
                remove_leftovers(Path(subfolder))

    @contextmanager
    def claim(self, training: Training, study_key: str | None = None) -> Iterator[bool]:
        """Make the folder ready, and refuse it to other commands during the block.

        Yield False in the processes of a DDP job that write nothing.
        study_key: commands with the same one share the folder.
        """
        if not is_main_process(training):
            if self.numbered:
                self.path = Path(os.environ.get(_FOLDER_VARIABLE, self.path))
            yield False
            return
        self._take_number()
        work = f"{self.command}-{study_key}" if study_key else self.command
        with ExitStack() as until_the_end:
            with gate(self.path):
                refuse_other_writers(self.path, work if study_key and not self.overwrite else None)
                self._check_contents()  # again, as another command may have come and gone while the data were read
                until_the_end.enter_context(as_writer(self.path, work))
                self._remove_leftovers()
                if self.overwrite and self.stamp():
                    self._delete_run()
            if self.resume and not self.stamp():
                warn(f"{self.path} is empty, so the run starts from the beginning.")
            yield True

    def record(self, identity: dict[str, Any]) -> None:
        """Write `run.json`, by which the run goes on. After an upgrade, it keeps the versions that began it too."""
        earlier = self.stamp()
        original_format = first_format(earlier) or RUN_FORMAT
        stamp = {"format": RUN_FORMAT, "first_format": original_format, "command": self.command, **identity}
        stamp["versions"] = installed_versions()
        began_with = earlier.get("earlier_versions") or earlier.get("versions")
        if began_with and began_with != stamp["versions"]:
            stamp["earlier_versions"] = began_with
        write_json(self.path / "run.json", stamp)


def as_the_run_began(requests: Sequence[Request], folder: RunFolder | None) -> list[Request]:
    """Return the requests as the release that began the folder's run understood them.

    Shipped models have gained parts since the earlier releases, and a run of those goes on without them.
    """
    original_format = None
    if folder and not folder.starts_anew:
        original_format = first_format(folder.stamp())
    return [request.as_begun(original_format) for request in requests]
