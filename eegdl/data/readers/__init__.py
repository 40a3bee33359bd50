"""Reads a file with the reader for its format. A reader takes a path and options, and returns recordings."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from eegdl.data.options import ReadOptions
from eegdl.data.recording import Recording
from eegdl.errors import EegdlError, listing
from eegdl.shortage import raise_if_shortage

Reader = Callable[[Path, ReadOptions], list[Recording]]


class Format(NamedTuple):
    name: str  # as messages call it
    module: str  # of this package, whose `read` is the reader. It is imported only when such a file is read.


FORMATS = {
    ".edf": Format("EDF", "edf"),
    ".bdf": Format("BDF", "edf"),
    ".gdf": Format("GDF", "edf"),
    ".fif": Format("FIF", "mne_files"),
    ".fif.gz": Format("FIF", "mne_files"),
    ".vhdr": Format("BrainVision", "mne_files"),
    ".ahdr": Format("BrainVision", "mne_files"),
    ".set": Format("EEGLAB", "eeglab"),
    ".xdf": Format("XDF", "xdf"),
    ".mat": Format("MATLAB", "arrays"),
    ".npy": Format("NumPy", "arrays"),
    ".npz": Format("NumPy", "arrays"),
    ".csv": Format("a text table", "tables"),
    ".tsv": Format("a text table", "tables"),
    ".txt": Format("a text table", "tables"),
    ".dat": Format("BCI2000", "bci2000"),
    ".cnt": Format("Neuroscan or ANT", "mne_files"),
    ".nedf": Format("NEDF", "mne_files"),
    ".mff": Format("EGI", "mne_files"),
    ".raw": Format("EGI", "mne_files"),
    ".cdt": Format("Curry", "mne_files"),
    ".dap": Format("Curry", "mne_files"),
    ".lay": Format("Persyst", "mne_files"),
    ".eeg": Format("Nihon Kohden (BrainVision's needs its .vhdr beside it)", "mne_files"),
    ".data": Format("Nicolet", "mne_files"),
    ".nxe": Format("eXimia", "mne_files"),
    ".ns3": Format("Blackrock", "mne_files"),
}


def suffix_of(path: Path) -> str | None:
    """Return the file's key in `FORMATS`, or None if eegdl does not read such files."""
    name = path.name.lower()
    return next((suffix for suffix in FORMATS if name.endswith(suffix)), None)


def is_array_file(path: Path) -> bool:
    """Return whether the file may hold a bare array, whose axes `--axes` names."""
    suffix = suffix_of(path)
    return suffix is not None and FORMATS[suffix].module == "arrays"


def read_file(path: Path, options: ReadOptions) -> list[Recording]:
    """Return the file's recordings. Whatever its reader raises becomes an `EegdlError`."""
    suffix = suffix_of(path)
    if suffix is None:
        raise EegdlError(f"{path} is of no kind that eegdl reads. It reads {listing(FORMATS, 40)}.")
    file_format = FORMATS[suffix]
    reader: Reader = importlib.import_module(f"{__name__}.{file_format.module}").read
    try:
        return reader(path, options)
    except EegdlError:
        raise
    except Exception as error:  # other people's parsers raise anything, down to a bare AssertionError
        raise_if_shortage(error, f"reading {path}")
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise EegdlError(
            f"Cannot read {path} as {file_format.name}: {cause}. If it opens elsewhere, export it again, as EDF or CSV."
        ) from error
