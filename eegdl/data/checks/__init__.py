"""Checks a signal: its unit, its health, and whether its trials are already known."""
