"""Finds failed electrodes and huge trials, and fills the electrodes in. None of it needs torch."""
