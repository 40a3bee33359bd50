"""Implements the cued task, in which a model gives one answer for each trial."""
