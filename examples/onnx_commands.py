"""Commands from a stateful export, without eegdl: python onnx_commands.py decoder.onnx samples.f32

samples.f32 holds float32 in volts: all channels of the first sample, then of the second, and so on.
"""

import json
import sys

import numpy as np
import onnxruntime

session = onnxruntime.InferenceSession(sys.argv[1])
meta = {key: json.loads(value) for key, value in session.get_modelmeta().custom_metadata_map.items()}
samples = np.fromfile(sys.argv[2], "<f4").reshape(-1, len(meta["channels"]))  # stands in for your headset

state = np.zeros(meta["state_size"], np.float32)  # a new session
last_fault = 0
for end in range(meta["window_samples"], len(samples) + 1, meta["step_samples"]):
    window = np.ascontiguousarray(samples[end - meta["window_samples"] : end].T)
    command, fault, state = session.run(["command", "fault", "next_state"], {"eeg": window, "state": state})
    seconds = end / meta["sfreq"]
    if command >= 0:
        print(f"{seconds:.2f} {meta['classes'][command]}")
    if fault and fault != last_fault:
        print(f"{seconds:.2f}: {meta['faults'][fault]}", file=sys.stderr)
    last_fault = fault
