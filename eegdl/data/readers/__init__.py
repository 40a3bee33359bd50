"""One reader for each family of files. A reader takes a path and options, and returns recordings."""

import importlib
from collections.abc import Callable
from pathlib import Path

from eegdl.data.options import ReadOptions
from eegdl.data.recording import Recording
from eegdl.errors import EegdlError, listing

# suffix to the format's name and its reader's module
FORMATS = {
    ".edf": ("EDF", "edf"),
    ".bdf": ("BDF", "edf"),
    ".gdf": ("GDF", "edf"),
    ".fif": ("FIF", "mne_files"),
    ".fif.gz": ("FIF", "mne_files"),
    ".vhdr": ("BrainVision", "mne_files"),
    ".ahdr": ("BrainVision", "mne_files"),
    ".set": ("EEGLAB", "eeglab"),
    ".xdf": ("XDF", "xdf"),
    ".mat": ("MATLAB", "arrays"),
    ".npy": ("NumPy", "arrays"),
    ".npz": ("NumPy", "arrays"),
    ".csv": ("a text table", "tables"),
    ".tsv": ("a text table", "tables"),
    ".txt": ("a text table", "tables"),
    ".dat": ("BCI2000", "bci2000"),
    ".cnt": ("Neuroscan or ANT", "mne_files"),
    ".nedf": ("NEDF", "mne_files"),
    ".mff": ("EGI", "mne_files"),
    ".raw": ("EGI", "mne_files"),
    ".cdt": ("Curry", "mne_files"),
    ".dap": ("Curry", "mne_files"),
    ".lay": ("Persyst", "mne_files"),
    ".eeg": ("Nihon Kohden (BrainVision's needs its .vhdr beside it)", "mne_files"),
    ".data": ("Nicolet", "mne_files"),
    ".nxe": ("eXimia", "mne_files"),
    ".ns3": ("Blackrock", "mne_files"),
}


def suffix_of(path: Path) -> str | None:
    return next((suffix for suffix in FORMATS if path.name.lower().endswith(suffix)), None)


def is_array_file(path: Path) -> bool:
    """Whether it may hold a bare array, whose axes `--axes` names."""
    suffix = suffix_of(path)
    return suffix is not None and FORMATS[suffix][1] == "arrays"


def read_file(path: Path, options: ReadOptions) -> list[Recording]:
    suffix = suffix_of(path)
    if suffix is None:
        raise EegdlError(f"{path} is of no kind that eegdl reads. It reads {listing(FORMATS, 40)}.")
    kind, module = FORMATS[suffix]
    reader: Callable[[Path, ReadOptions], list[Recording]] = importlib.import_module(f"{__name__}.{module}").read
    try:
        return reader(path, options)
    except EegdlError:
        raise
    except Exception as error:  # other people's parsers raise anything, down to a bare AssertionError
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise EegdlError(
            f"Cannot read {path} as {kind}: {cause}. If it opens elsewhere, export it again, as EDF or CSV."
        ) from error
