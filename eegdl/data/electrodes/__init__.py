"""Knows the electrodes: their names, their places, and the parts of the motor cortex under them."""
