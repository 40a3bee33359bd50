"""Commands from pushed samples: python examples/commands.py MODEL RECORDING"""

import sys

import mne

import eegdl

raw = mne.io.read_raw(sys.argv[2], verbose="error")  # stands in for your headset
decoder = eegdl.CommandDecoder(sys.argv[1], channels=raw.ch_names, sfreq=raw.info["sfreq"], unit="V")
for start in range(0, raw.n_times, 32):
    for command in decoder.push(raw.get_data(start=start, stop=min(start + 32, raw.n_times))):
        print(f"{command.time:.2f} s: {command.command} ({command.confidence:.2f})")
