description: Lagrange formula pooling that learns, behind the filter bank and spatial filters (after Naebi and Feng 2023).
focus: motor
filterbank:
  bands: [[8, 14], [14, 30]]
formula: {window: 7, pools: [2], pooling: mean}
network: {name: formula-net, learn_bands: true}
training: {steps: 200}
