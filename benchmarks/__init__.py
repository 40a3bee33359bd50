"""Benchmarks; run each from the checkout as `python -m benchmarks.NAME`."""

import os

os.environ.setdefault("EEGDL_REUSE_MEMORY", "1")  # as the command line does
