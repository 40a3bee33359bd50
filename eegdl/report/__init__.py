"""Draws the figures of a run, and renders its report page."""
