"""The networks that are built from the layers, and those of braindecode."""
