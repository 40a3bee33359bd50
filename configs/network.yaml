description: Your own torch module, on aligned 8-30 Hz; also as package.module:CLASS.
filterbank: {bands: [[8, 30]], rate: 100}
voters:
  network: {kind: network, module: log-power}
training: {steps: 600, most_epochs: 150, lr: 0.003, finetune_lr: 0.001, weight_decay: 0.01}
