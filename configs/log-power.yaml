description: Learned spatial filters and band edges, then log power. The smallest network.
focus: motor
filterbank:
  bands: [[8, 10], [10, 13], [13, 18], [18, 24], [24, 30]]
voters:
  network: {kind: network, module: log-power, bands: all, learn_bands: true}
training: {steps: 150}
