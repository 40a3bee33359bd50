"""Decodes over time, in the same way for a model file and for its exports. It needs no torch."""
