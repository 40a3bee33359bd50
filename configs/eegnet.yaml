# EEGNet-8,2 as the paper trains it within a subject of BCI Competition IV 2a. docs/methods.md lists what differs.
description: EEGNet-8,2 with the input and training of Lawhern et al. 2018.
data: {window: [0.5, 2.5]}
cleaning: {sway: null, mains: [], fill: null, outlier: null}
filterbank: {bands: [[4, 38]], seconds: 1, rate: null}
align: {mode: none, shrinkage: 1}
voters:
  network:
    kind: network
    module: "braindecode:EEGNet"
    options: {kernel_length: 32, drop_prob: 0.5, final_layer_with_constraint: true}
    rate: 128
    standardise: true
# With a patience as long as the training, all epochs run and the best is kept.
training: {recipe: plain, epochs: 500, batch_size: 16, validation: 0.33, patience: 500, class_weights: balanced}
