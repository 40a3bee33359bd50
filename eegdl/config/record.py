"""Gives a config as a run records it: it means the same from any folder and in any process, and holds no password."""

import json
import re
import urllib.parse
from pathlib import Path
from typing import Any

from eegdl.config.schema import UNLABELLED_TEST, Config

HIDDEN = "***"  # in place of a password
SQLITE = "sqlite:///"
_PASSWORD_BEFORE_THE_HOST = re.compile(r"://[^:/]*:(.+)@")
_PASSWORD_AS_A_PARAMETER = re.compile(r"(?i)(?:password|pwd)=([^&;]+)")
_MARKED_OBJECT = re.compile(r'(:[\w.<>]+)#[0-9a-f]+"')  # in JSON, the end of "module:Class#mark"


def redact(text: str, url: str | None) -> str:
    """Take the password of `url` out of `text`, both as it is written there and unquoted."""
    if not url:
        return text
    passwords = _PASSWORD_BEFORE_THE_HOST.findall(url) + _PASSWORD_AS_A_PARAMETER.findall(url)
    spellings = {*passwords, *map(urllib.parse.unquote, passwords)}
    for secret in sorted(spellings, key=len, reverse=True):  # one may contain another
        text = text.replace(secret, HIDDEN)
    return text


def _absolute_path(source: str) -> str:
    """Return the absolute path of a file. The name of a public data set stays as it is."""
    if source.lower().startswith(("moabb:", "physionet:")):
        return source
    return str(Path(source).expanduser().absolute())


def recorded_storage(storage: str | None) -> str | None:
    """Return a study's storage with the absolute path of its file, or without its server's password."""
    if not storage:
        return None
    if "://" not in storage:
        return _absolute_path(storage)
    if storage.startswith(SQLITE) and ":memory:" not in storage:
        return SQLITE + _absolute_path(storage.removeprefix(SQLITE))
    return redact(storage, storage)


def _make_paths_absolute(tree: dict[str, Any]) -> None:
    """Change the paths of a config and its rivals in place, and hide their storage's password."""
    data = tree["data"]
    for key in ("files", "test", "pool"):
        data[key] = [_absolute_path(source) for source in data[key]]
    if data.get("unlabelled", []) not in ([], [UNLABELLED_TEST]):
        data["unlabelled"] = [_absolute_path(source) for source in data["unlabelled"]]
    for key in ("init", "labels"):
        if data[key]:
            data[key] = _absolute_path(data[key])
    for voter in tree["voters"].values():
        if voter.get("start_from"):
            voter["start_from"] = _absolute_path(voter["start_from"])
        pretrained = voter.get("pretrained")
        if pretrained and Path(pretrained["source"]).expanduser().exists():  # else it names a repository
            pretrained["source"] = _absolute_path(pretrained["source"])
    tree["tuning"]["storage"] = recorded_storage(tree["tuning"]["storage"])
    for rival in tree["evaluation"]["rivals"]:
        _make_paths_absolute(rival)


def recorded_tree(config: Config) -> dict[str, Any]:
    """Return the config to record. Objects that were given in Python stand in it by their class."""
    without_marks = _MARKED_OBJECT.sub(r'\1"', config.model_dump_json())
    tree: dict[str, Any] = json.loads(without_marks)
    _make_paths_absolute(tree)
    return tree
