"""Provides what Python programs call: `Decoder`, and the commands as functions."""
