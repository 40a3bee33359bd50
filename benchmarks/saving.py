"""Keeps each result as it comes, so that a benchmark that was stopped goes on where it was."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from eegdl.files import write_text


def saved(path: Path, compute: Callable[..., Any], *arguments: Any) -> Any:
    """Return the JSON at `path`. If there is none yet, `compute(*arguments)` gives it."""
    if not path.exists():
        write_text(path, json.dumps(compute(*arguments)))
    return json.loads(path.read_text())
