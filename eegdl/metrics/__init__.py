"""Scores predictions: accuracy and its kin, chance, comparisons of models, and the timing and eye checks."""
