"""Whole jobs, from DATA to a run folder: what the commands train, evaluate and tune do."""
