"""The formats that MNE reads."""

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
_NEEDS = {"ant": "antio", "curry": "curryreader", "nedf": "defusedxml", "mff": "mffpy"}
_SHORT = re.compile(r"does not match the file size|truncated|Invalid tag|outside (the )?data range", re.IGNORECASE)
# What MNE remarks on that does not bear on samples, channels or markers, or that eegdl deals with itself.
_HARMLESS = re.compile(
    r"naming convention|(high|low)pass|filter|names are not unique|boundary' events|position|coordinate|montage"
    r"|fiducial|head (radius|frame)|digiti|meas(urement)?.?date|\bdate\b|birthday|patient|subject|impedance|preload"
    r"|expanding outside|Limited \d+ annotation|Omitted 0|EDF\+D|BDF\+D|discontinuous|unit for channel|Unknown types",
    re.IGNORECASE,
)


@contextmanager
def mne_remarks() -> Iterator[list[str]]:
    """Keep MNE quiet, and afterwards hold those of its warnings that matter. One that we do not know is passed on."""
    remarks: list[str] = []
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"), redirect_stdout(io.StringIO()):
        warnings.simplefilter("always")
        yield remarks
    texts = [" ".join(str(w.message).split()) for w in caught if w.category in (RuntimeWarning, UserWarning)]
    for text in (text for text in dict.fromkeys(texts) if not _HARMLESS.search(text)):
        short = "its header or markers claim more than the file holds; it is read as far as it goes"
        remarks.append(short if _SHORT.search(text) else f"MNE warns: {text[:300].rstrip('.')}")


def _reader(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix == ".cnt":  # two makers use that suffix
        with path.open("rb") as handle:
            return "ant" if handle.read(4) in (b"RIFF", b"RF64") else "cnt"
    return _READERS[suffix]


def _open(path: Path) -> Any:
    name = _reader(path)
    if needed := _NEEDS.get("mff" if path.is_dir() else name):
        require(needed, "formats")
    try:
        return getattr(mne.io, f"read_raw_{name}")(path, **({"ch_type": "eeg"} if name == "nicolet" else {}))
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
