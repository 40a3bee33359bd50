"""Holds the tasks. Each makes examples from recordings, splits them, and scores predictions."""
