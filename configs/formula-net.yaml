description: Lagrange formula pooling that learns, behind the filter bank and spatial filters (after Naebi and Feng 2023).
focus: motor
filterbank:
  bands: [[8, 14], [14, 30]]
voters:
  network: {kind: network, module: formula-net, options: {window: 7, pools: [2]}, bands: all, learn_bands: true}
training: {steps: 200}
