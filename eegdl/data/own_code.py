"""Tells one state of eegdl's own code from another, so that no cache outlives the code that filled it."""

import functools
import hashlib
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


@functools.cache
def own_code_digest() -> str:
    """Return a digest of all of eegdl's source files, as they were at the first call."""
    digest = hashlib.blake2b(digest_size=12)
    for file in sorted(_PACKAGE.rglob("*.py")):
        if file.is_file():  # an editor's lock may be a link to nowhere
            digest.update(file.relative_to(_PACKAGE).as_posix().encode())
            digest.update(file.read_bytes())
    return digest.hexdigest()
