"""Exports models, runs the exported files, and applies any model to recordings or to pushed samples."""
