"""Recordings and trials: NumPy and MNE, no torch."""
