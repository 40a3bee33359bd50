"""The decoder, its settings and its model file."""
