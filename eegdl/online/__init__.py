"""Decoding over time, the same for a model file and for its exports. Needs no torch."""
