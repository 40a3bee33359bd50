"""Scores, chance, comparisons, and the timing and eye checks."""
