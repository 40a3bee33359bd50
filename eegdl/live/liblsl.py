"""Loading the library of Lab Streaming Layer, and relating its clock to ours."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

from eegdl.errors import require
from eegdl.live.clock import CLOCK


@functools.cache
def liblsl() -> Any:
    """liblsl, with its start-up chatter turned off unless the user has a config file for it."""
    lsl = require("mne_lsl.lsl", "lsl")
    files = [folder / "lsl_api.cfg" for folder in (Path(), Path("~/lsl_api").expanduser(), Path("/etc/lsl_api"))]
    if "LSLAPICFG" not in os.environ and not any(file.exists() for file in files):
        with contextlib.suppress(AttributeError, NotImplementedError):  # before liblsl 1.17.7
            lsl.set_config_content("[log]\nlevel = -1\n")
    return lsl


def lsl_clock_lead() -> float:
    """The seconds by which LSL's clock on this machine is ahead of `CLOCK`."""
    return CLOCK.lead_of(liblsl().local_clock)
