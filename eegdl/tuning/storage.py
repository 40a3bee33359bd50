"""Where a study lives, and the check that a resumed study is still the same search."""

import contextlib
import random
import re
import time
import urllib.parse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import optuna
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock

from eegdl.config.catalog import differences, flatten, unflatten, validate
from eegdl.config.schema import Config
from eegdl.config.training import OF_THE_RUN
from eegdl.errors import EegdlError, listing

STUDY_FORMAT = 2
_ATTEMPTS = 10


def redact(text: str, url: str | None) -> str:
    """Take the password of `url` out of `text`."""
    found = re.findall(r"://[^:/]*:(.+)@", url or "") + re.findall(r"(?i)(?:password|pwd)=([^&;]+)", url or "")
    for secret in sorted(
        {form for word in found for form in (word, urllib.parse.unquote(word))}, key=len, reverse=True
    ):
        text = text.replace(secret, "***")
    return text


@contextmanager
def storage_errors(url: str | None) -> Iterator[None]:
    """Database errors may quote the URL, so they leave only as redacted messages, without their cause."""
    from sqlalchemy.exc import SQLAlchemyError

    try:
        yield
    except (SQLAlchemyError, optuna.exceptions.StorageInternalError) as error:
        raise _unusable(url, error) from None


def _unusable(url: str | None, error: Exception) -> EegdlError:
    advice = ' In your eegdl checkout, run: pip install ".[postgres]"' if isinstance(error, ImportError) else ""
    return EegdlError(redact(f"Cannot use the storage {url}: {str(error).splitlines()[0]}{advice}", url))


def _open(url: str | None, folder: Path) -> Any:
    if url is None or "://" not in url:
        path = Path(url) if url else folder / "study.journal"
        path.parent.mkdir(parents=True, exist_ok=True)
        return JournalStorage(JournalFileBackend(str(path), JournalFileOpenLock(str(path), grace_period=10)))
    address = re.sub(r"^postgres(ql)?://", "postgresql+psycopg://", url)
    from sqlalchemy.exc import ArgumentError

    for _ in range(_ATTEMPTS - 1):
        try:
            return optuna.storages.RDBStorage(address)
        except (ArgumentError, ImportError):
            raise
        except Exception:  # workers that start together race to create the tables, and the losers must wait
            time.sleep(random.SystemRandom().uniform(0.1, 0.8))
    return optuna.storages.RDBStorage(address)


def fixed_settings(config: Config, folds: int) -> dict[str, Any]:
    """Those that all trials of a study share, and that bear on their scores."""
    ignored: Any = {"data": True, "description": True, "training": set(OF_THE_RUN)}
    return flatten(config.model_dump(mode="json", exclude=ignored)) | {"folds": folds}


def _as_today(stored: dict[str, Any]) -> dict[str, Any]:
    """Keys have moved since a study was stored, and new ones have come with defaults."""
    tree = unflatten({key: value for key, value in stored.items() if key != "folds"})
    return fixed_settings(validate(tree, " in the study"), stored["folds"])


def is_first_release(url: str | None, folder: Path, name: str) -> bool:
    """Whether that study exists, in format 1."""
    if "://" not in (url or "") and not Path(url or folder / "study.journal").is_file():
        return False
    with contextlib.suppress(Exception):  # `open_study` says what is wrong
        return bool(optuna.load_study(study_name=name, storage=_open(url, folder)).user_attrs["eegdl"]["format"] == 1)
    return False


def open_study(
    url: str | None, folder: Path, name: str, identity: dict[str, Any], default_space: bool, **choices: Any
) -> optuna.Study:
    """Create or join the study. `identity` describes the data, the space and the fixed settings.

    With the `default_space`, a study of an earlier release keeps the one that it began with.
    """
    try:
        study = optuna.create_study(
            storage=_open(url, folder), study_name=name, direction="maximize", load_if_exists=True, **choices
        )
    except Exception as error:
        raise _unusable(url, error) from None
    stored = study.user_attrs.get("eegdl")
    if stored is None and not study.trials:
        study.set_user_attr("eegdl", {"format": STUDY_FORMAT, **identity})
        return study
    stored = stored or study.user_attrs.get("eegdl")
    if stored is None or stored["format"] > STUDY_FORMAT:
        raise EegdlError(
            f"The study '{name}' was not made by this version of eegdl. Upgrade, or name another with --study."
        )
    stored = stored | {"settings": _as_today(stored["settings"])}
    identity = identity | ({"space": stored["space"]} if default_space and stored["format"] < STUDY_FORMAT else {})
    changes = [] if stored["data"] == identity["data"] else ["the trials are different"]
    for part, words in (("space", "the search space differs in"), ("settings", "these settings differ:")):
        if keys := differences(stored[part], identity[part]):
            changes.append(f"{words} {listing(keys)}")
    if changes:
        raise EegdlError(
            f"The study '{name}' cannot go on, as its scores would not be comparable: {'; '.join(changes)}. "
            "Undo that, or start a new study with another --out or --study."
        )
    return study
