"""Gives the versions of eegdl, Python and the main libraries, without importing any of those."""

import contextlib
import functools
import platform
from importlib import import_module, metadata

_LIBRARIES = ("torch", "lightning", "braindecode", "mne", "numpy", "scipy", "scikit-learn", "optuna")


@functools.cache
def _of_libraries() -> dict[str, str]:
    """Read them once: a process goes on running what it has loaded, whatever is installed later."""
    versions = {}
    for library in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions


def installed_versions() -> dict[str, str]:
    """Return the versions by their packages' names. A library that is not installed is left out."""
    own_version = import_module("eegdl").__version__  # a checkout has no metadata, or that of when it was installed
    return {"eegdl": own_version, "python": platform.python_version(), **_of_libraries()}
