"""Loads the library of Lab Streaming Layer (LSL), and relates its clock to ours."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

from eegdl.errors import require
from eegdl.live.clock import CLOCK


def _user_has_config() -> bool:
    folders = (Path(), Path("~/lsl_api").expanduser(), Path("/etc/lsl_api"))
    return "LSLAPICFG" in os.environ or any((folder / "lsl_api.cfg").exists() for folder in folders)


@functools.cache
def liblsl() -> Any:
    """Return liblsl, with its start-up chatter turned off unless the user has a config file for it."""
    lsl = require("mne_lsl.lsl", "lsl")
    if not _user_has_config():
        with contextlib.suppress(AttributeError, NotImplementedError):  # before liblsl 1.17.7
            lsl.set_config_content("[log]\nlevel = -1\n")
    return lsl


def lsl_clock_lead() -> float:
    """Return the seconds by which LSL's clock on this machine is ahead of `CLOCK`."""
    return CLOCK.lead_of(liblsl().local_clock)
