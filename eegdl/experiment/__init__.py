"""Leads from a request to its results: `resolve` makes an experiment, and `execute` runs it into a run folder."""
