"""The tasks: each makes examples from recordings, splits them, and scores predictions."""
