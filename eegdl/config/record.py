"""A config as a run records it: it means the same from any folder and in any process, and holds no password."""

import json
import re
import urllib.parse
from pathlib import Path
from typing import Any

from eegdl.config.schema import Config

HIDDEN = "***"  # in place of a password
SQLITE = "sqlite:///"


def redact(text: str, url: str | None) -> str:
    """Take the password of `url` out of `text`."""
    passwords = re.findall(r"://[^:/]*:(.+)@", url or "") + re.findall(r"(?i)(?:password|pwd)=([^&;]+)", url or "")
    spellings = {form for password in passwords for form in (password, urllib.parse.unquote(password))}
    for secret in sorted(spellings, key=len, reverse=True):
        text = text.replace(secret, HIDDEN)
    return text


def _whole_path(source: str) -> str:
    if source.lower().startswith(("moabb:", "physionet:")):
        return source
    return str(Path(source).expanduser().absolute())


def recorded_storage(storage: str | None) -> str | None:
    if not storage:
        return None
    if "://" not in storage:
        return _whole_path(storage)
    if storage.startswith(SQLITE) and ":memory:" not in storage:
        return SQLITE + _whole_path(storage.removeprefix(SQLITE))
    return redact(storage, storage)


def _make_paths_whole(tree: dict[str, Any]) -> None:
    data = tree["data"]
    for key in ("files", "test", "pool"):
        data[key] = [_whole_path(source) for source in data[key]]
    for key in ("init", "labels"):
        data[key] = data[key] and _whole_path(data[key])
    for voter in tree["voters"].values():
        if voter.get("start_from"):
            voter["start_from"] = _whole_path(voter["start_from"])
        pretrained = voter.get("pretrained")
        if pretrained and Path(pretrained["source"]).expanduser().exists():  # else it names a repository
            pretrained["source"] = _whole_path(pretrained["source"])
    tree["tuning"]["storage"] = recorded_storage(tree["tuning"]["storage"])
    for rival in tree["evaluation"]["rivals"]:
        _make_paths_whole(rival)


def recorded_tree(config: Config) -> dict[str, Any]:
    """Objects that were given in Python stand in it by their class."""
    tree: dict[str, Any] = json.loads(re.sub(r'(:[\w.<>]+)#[0-9a-f]+"', r'\1"', config.model_dump_json()))
    _make_paths_whole(tree)
    return tree
