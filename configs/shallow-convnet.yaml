# As in examples/bcic_iv_2a.py of the authors' early braindecode. docs/methods.md lists what differs.
description: The shallow ConvNet with the input and training of Schirrmeister et al. 2017.
data: {window: [-0.5, 4]}
cleaning: {sway: null, mains: [], fill: null, outlier: null}
filterbank: {bands: [[4, 38]], seconds: 1, rate: null}
align: {mode: none, shrinkage: 1}
voters:
  network: {kind: network, module: "braindecode:ShallowFBCSPNet", rate: 250, standardise: true}
training: {recipe: plain, epochs: 1600, batch_size: 60, validation: 0.2, patience: 160}
