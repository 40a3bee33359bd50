"""Sets limits on input, each far above anything real, so that a bad header cannot exhaust the machine."""

CHANNELS = 1024
SAMPLES = 2_000_000_000  # per channel: 23 days at 1000 Hz
SFREQ = 100_000.0  # Hz
MARKERS = 1_000_000
TRIAL_BYTES = 16 << 30  # the trials of one file
ARRAY_BYTES = 8 << 30  # a MATLAB or NumPy file, unpacked
MODEL_BYTES = 2 << 30  # a model file, unpacked
LABEL_BYTES = 64 << 20  # an events table or a label file
CONFIG_BYTES = 1 << 20
CONFIG_DEPTH = 16
