"""Finds or creates a study in its storage: a journal file, or any database of Optuna's."""

import random
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optuna

from eegdl.config.record import HIDDEN, SQLITE, redact
from eegdl.errors import EegdlError, how_to_install
from eegdl.shortage import ShortageError, raise_if_shortage
from eegdl.tuning.journal import open_journal

_CONNECTION_ATTEMPTS = 10
_RETRY_SECONDS = (0.1, 0.8)  # the range of the random wait between them


def _connect(url: str) -> Any:
    from sqlalchemy.exc import ArgumentError

    address = re.sub(r"^postgres(ql)?://", "postgresql+psycopg://", url)
    for _ in range(_CONNECTION_ATTEMPTS - 1):
        try:
            return optuna.storages.RDBStorage(address)
        except (ArgumentError, ImportError):
            raise
        except Exception:  # workers that start together race to create the tables, and the losers must wait
            time.sleep(random.SystemRandom().uniform(*_RETRY_SECONDS))
    return optuna.storages.RDBStorage(address)


@dataclass(frozen=True, repr=False)
class Storage:
    """The place of one study. It has no repr, as the URL may hold a password.

    url: a database's, or a journal's path. Without one, the journal is in the run `folder`.
    """

    url: str | None
    folder: Path
    study_name: str

    @property
    def _journal_path(self) -> Path | None:
        """The journal's file, or None for a database."""
        if not self.url:
            return self.folder / "study.journal"
        if "://" in self.url:
            return None
        return Path(self.url)

    @property
    def _file(self) -> Path | None:
        """The file of a journal or of SQLite, or None for another database."""
        if self.url and self.url.startswith(SQLITE):
            return Path(self.url.removeprefix(SQLITE))
        return self._journal_path

    @property
    def address(self) -> tuple[str | None, str]:
        """What tells this study from another in the same folder: a URL without its password, and the name."""
        if self.url and self._file:
            return str(self._file.resolve()), self.study_name
        return self.url and redact(self.url, self.url), self.study_name

    def _redacted_error(self, error: Exception) -> EegdlError:
        try:
            raise_if_shortage(error, f"writing {self.url or self._journal_path}")
        except ShortageError as shortage:
            return ShortageError(redact(str(shortage), self.url))
        cause = str(error).partition("\n")[0]
        message = f"Cannot use the storage {self.url or self._journal_path}: {cause}"
        if isinstance(error, ImportError):
            message += f" {how_to_install('postgres')}"
        return EegdlError(redact(message, self.url))

    @contextmanager
    def redacting_errors(self) -> Iterator[None]:
        """Let database errors leave only as redacted messages, without their cause: they may quote the URL."""
        from sqlalchemy.exc import SQLAlchemyError

        try:
            yield
        except (SQLAlchemyError, optuna.exceptions.StorageInternalError) as error:
            raise self._redacted_error(error) from None
        except OSError as error:  # of a journal
            raise_if_shortage(error, f"writing {self._journal_path or 'a file'}")
            raise

    def _backend(self) -> Any:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        journal = self._journal_path
        if journal is None:
            return _connect(str(self.url))
        return open_journal(journal)

    def find(self) -> optuna.Study | None:
        """Return the study, if it exists."""
        if self.url and re.search(rf"[:=]{re.escape(HIDDEN)}", self.url):
            raise EegdlError(f"The study is in {self.url}, whose password is not recorded. Give --storage again.")
        # Opening a missing file would create it. With a URL's options after "?", the name is not the file's.
        file = self._file
        if file and "?" not in file.name and not file.is_file():
            return None
        try:
            backend = self._backend()
            if self.study_name not in optuna.get_all_study_names(backend):
                return None
            return optuna.load_study(study_name=self.study_name, storage=backend)
        except Exception as error:
            raise self._redacted_error(error) from None

    def open(self, sampler: optuna.samplers.BaseSampler, pruner: optuna.pruners.BasePruner) -> optuna.Study:
        """Create or join the study."""
        try:
            return optuna.create_study(
                storage=self._backend(),
                study_name=self.study_name,
                direction="maximize",
                load_if_exists=True,
                sampler=sampler,
                pruner=pruner,
            )
        except Exception as error:
            raise self._redacted_error(error) from None
