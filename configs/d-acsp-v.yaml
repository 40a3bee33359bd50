description: The whole method of An et al. 2023, at the paper's size. Give it --pool and a GPU.
reference: average
filterbank:
  bands: [[1, 4], [4, 8], [8, 12], [12, 16], [16, 20], [20, 24], [24, 28], [28, 32], [32, 36], [36, 40]]
  seconds: 1
  rate: null
align: {mode: none, shrinkage: 1}
csp: {filters: 4, betas: [0, 0.1, 0.2, 0.3, 0.4], gammas: [0, 0.1, 0.2, 0.3], quality: 0.1}
voters:
  network: {kind: network, module: scs-cnn, options: {width: 32, blocks: 4}, bands: all, copies: 5, learn_spatial: false}
training: {epochs: 30, lr: 0.001, augment: 0, label_smoothing: 0, pretrain_steps: 0}
