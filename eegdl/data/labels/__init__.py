"""Turns markers, label files and file names into classes."""
