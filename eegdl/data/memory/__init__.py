"""Holds large data: in memory, on disk, and shared among folds."""
