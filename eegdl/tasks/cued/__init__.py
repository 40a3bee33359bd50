"""The cued task: one answer for each trial."""
