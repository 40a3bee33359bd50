"""Reads the formats that are left to MNE, and sifts its warnings."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import mne

from eegdl.data.options import ReadOptions
from eegdl.data.readers.mne_objects import bad_in_epochs, from_mne_epochs, from_raw
from eegdl.data.recording import Recording
from eegdl.errors import EegdlError, require

# The suffix to MNE's `read_raw_...`; `read_raw` itself would import every reader.
_READERS = {
    ".fif": "fif", ".gz": "fif", ".vhdr": "brainvision", ".ahdr": "brainvision", ".set": "eeglab", ".cnt": "cnt",
    ".nedf": "nedf", ".mff": "egi", ".raw": "egi", ".cdt": "curry", ".dap": "curry", ".lay": "persyst",
    ".eeg": "nihon", ".data": "nicolet", ".nxe": "eximia", ".ns3": "nsx",
}  # fmt: skip
_REQUIRED_PACKAGES = {"ant": "antio", "curry": "curryreader", "nedf": "defusedxml", "mff": "mffpy"}
FILE_IS_SHORT = "its header or markers claim more than the file holds; it is read as far as it goes"
_TRUNCATED = re.compile(r"does not match the file size|truncated|Invalid tag|outside (the )?data range", re.IGNORECASE)
# What MNE remarks on that does not bear on samples, channels or markers, or that eegdl deals with itself.
_HARMLESS = re.compile(
    r"naming convention|(high|low)pass|filter|names are not unique|boundary' events|position|coordinate|montage"
    r"|fiducial|head (radius|frame)|digiti|meas(urement)?.?date|\bdate\b|birthday|patient|subject|impedance|preload"
    r"|expanding outside|Limited \d+ annotation|Omitted 0|EDF\+D|BDF\+D|discontinuous|unit for channel|Unknown types",
    re.IGNORECASE,
)


@contextmanager
def mne_remarks() -> Iterator[list[str]]:
    """Keep MNE quiet. After the block, the list holds those of its warnings that matter or that we do not know."""
    remarks: list[str] = []
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"), redirect_stdout(io.StringIO()):
        warnings.simplefilter("always")
        yield remarks
    messages = [str(warning.message) for warning in caught if warning.category in (RuntimeWarning, UserWarning)]
    for text in dict.fromkeys(" ".join(message.split()) for message in messages):
        if _HARMLESS.search(text):
            continue
        if _TRUNCATED.search(text):
            remarks.append(FILE_IS_SHORT)
        else:
            remarks.append(f"MNE warns: {text[:300].rstrip('.')}")


def _reader_name(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix == ".cnt":  # two makers use that suffix
        with path.open("rb") as handle:
            if handle.read(4) in (b"RIFF", b"RF64"):
                return "ant"
    return _READERS[suffix]


def _open(path: Path) -> Any:
    """Return MNE's `Raw`, or `Epochs` for a FIF file that holds those."""
    name = _reader_name(path)
    package = _REQUIRED_PACKAGES.get("mff" if path.is_dir() else name)
    if package:
        require(package, "formats")
    keywords = {}
    if name == "nicolet":
        keywords["ch_type"] = "eeg"
    try:
        return getattr(mne.io, f"read_raw_{name}")(path, **keywords)
    except Exception as error:
        if name == "fif" and "No raw data" in str(error):
            return mne.read_epochs(path, proj=False, preload=False)  # preloading copies them three times
        raise


def read(path: Path, options: ReadOptions) -> list[Recording]:
    with mne_remarks() as remarks:
        opened = _open(path)
        if isinstance(opened, mne.io.BaseRaw):
            recording = from_raw(path, opened)
        elif isinstance(opened, mne.BaseEpochs):
            recording = from_mne_epochs(path, opened)
            recording.breaks = bad_in_epochs(recording, opened)
        else:
            raise EegdlError(f"{path} holds neither a continuous recording nor epochs.")
    recording.warnings += dict.fromkeys(remarks)
    return [recording]
