# As in configs/tcformer.yaml of the authors' TCFormer, for BCI Competition IV 2a. docs/methods.md lists what differs.
description: TCFormer with the input and training of Altaheri et al. 2025. Give it a GPU.
data: {window: [0, 4]}
cleaning: {sway: null, mains: [], fill: null, outlier: null}
align: {mode: none, shrinkage: 1}
voters:
  network: {kind: network, module: "braindecode:TCFormer", bands: none, rate: 250, standardise: true}
training:
  recipe: plain
  # The authors add 48 recombined trials to each batch of 48, for 1,000 epochs. This gives as many steps of that size.
  epochs: 2000
  batch_size: 96
  augment: 0.5
  segments: 8
  optimizer: {name: adam, betas: [0.5, 0.999]}
  lr: 0.0009
  weight_decay: 0.001
  schedule: cosine
