# As in the authors' EEG-ATCNet at commit 549f6af. docs/methods.md lists what differs.
description: ATCNet with the input and training of Altaheri et al. 2023.
data: {window: [-0.5, 4]}
cleaning: {sway: null, mains: [], fill: null, outlier: null}
align: {mode: none, shrinkage: 1}
voters:
  network: {kind: network, module: "braindecode:ATCNet", bands: none, rate: 250, standardise: true}
training: {recipe: plain, epochs: 1000, batch_size: 64, lr: 0.0009, validation: 0.2, patience: 300}
