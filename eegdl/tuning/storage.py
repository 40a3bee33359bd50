"""Where a study lives: a journal file, or any database of Optuna's."""

import random
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optuna
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock

from eegdl.config.record import HIDDEN, SQLITE, redact
from eegdl.errors import EegdlError

_ATTEMPTS = 10


def _database(url: str) -> Any:
    from sqlalchemy.exc import ArgumentError

    address = re.sub(r"^postgres(ql)?://", "postgresql+psycopg://", url)
    for _ in range(_ATTEMPTS - 1):
        try:
            return optuna.storages.RDBStorage(address)
        except (ArgumentError, ImportError):
            raise
        except Exception:  # workers that start together race to create the tables, and the losers must wait
            time.sleep(random.SystemRandom().uniform(0.1, 0.8))
    return optuna.storages.RDBStorage(address)


@dataclass(frozen=True, repr=False)
class Storage:
    """url: a database's, or a journal's path. Without one, the journal is in the run `folder`."""

    url: str | None
    folder: Path
    study: str

    @property
    def _journal(self) -> Path | None:
        if not self.url:
            return self.folder / "study.journal"
        return None if "://" in self.url else Path(self.url)

    def _unusable(self, error: Exception) -> EegdlError:
        advice = ' In your eegdl checkout, run: pip install ".[postgres]"' if isinstance(error, ImportError) else ""
        cause = str(error).partition("\n")[0]
        return EegdlError(redact(f"Cannot use the storage {self.url or self._journal}: {cause}{advice}", self.url))

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Database errors may quote the URL, so they leave only as redacted messages, without their cause."""
        from sqlalchemy.exc import SQLAlchemyError

        try:
            yield
        except (SQLAlchemyError, optuna.exceptions.StorageInternalError) as error:
            raise self._unusable(error) from None

    def _backend(self) -> Any:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        journal = self._journal
        if journal is None:
            return _database(str(self.url))
        journal.parent.mkdir(parents=True, exist_ok=True)
        return JournalStorage(JournalFileBackend(str(journal), JournalFileOpenLock(str(journal), grace_period=10)))

    def find(self) -> optuna.Study | None:
        """The study, if it exists."""
        if self.url and re.search(rf"[:=]{re.escape(HIDDEN)}", self.url):
            raise EegdlError(f"The study is in {self.url}, whose password is not recorded. Give --storage again.")
        file = Path(self.url.removeprefix(SQLITE)) if self.url and self.url.startswith(SQLITE) else self._journal
        if file and "?" not in file.name and not file.is_file():
            return None
        try:
            backend = self._backend()
            if self.study not in optuna.get_all_study_names(backend):
                return None
            return optuna.load_study(study_name=self.study, storage=backend)
        except Exception as error:
            raise self._unusable(error) from None

    def open(self, sampler: optuna.samplers.BaseSampler, pruner: optuna.pruners.BasePruner) -> optuna.Study:
        """Create or join the study."""
        try:
            return optuna.create_study(
                storage=self._backend(),
                study_name=self.study,
                direction="maximize",
                load_if_exists=True,
                sampler=sampler,
                pruner=pruner,
            )
        except Exception as error:
            raise self._unusable(error) from None
