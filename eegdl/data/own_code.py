"""Tells one state of eegdl's own code from another, so that no cache outlives the code that filled it."""

import functools
import hashlib
from pathlib import Path

import eegdl


@functools.cache
def own_code_digest() -> str:
    """Return a digest of the release's number and all its source files, as they were at the first call."""
    package = Path(eegdl.__file__).parent
    digest = hashlib.blake2b(eegdl.__version__.encode(), digest_size=12)
    for file in sorted(package.rglob("*.py")):
        if file.is_file():  # an editor's lock may be a link to nowhere
            digest.update(file.relative_to(package).as_posix().encode())
            digest.update(file.read_bytes())
    return digest.hexdigest()
