"""Follows NumPy code into an ONNX graph of fixed shapes and float32. See `eegdl.arrays`."""
