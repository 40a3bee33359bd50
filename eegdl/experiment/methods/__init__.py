"""Describes a run for a paper: `methods.md` and `references.bib`."""
