"""Reads recordings and cuts them into trials, with NumPy and MNE and without torch."""
