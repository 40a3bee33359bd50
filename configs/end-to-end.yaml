description: Band edges, RCSP filters, formula pooling and three voting SCS-CNNs, trained as one network.
focus: motor
filterbank:
  bands: [[8, 14], [14, 30]]
voters:
  network:
    kind: network
    module: formula-scs-cnn
    options: {window: 2, width: 8, blocks: 1}
    bands: all
    copies: 3
    learn_bands: true
csp: {most_rows: 4}
training: {steps: 200, most_epochs: 40}
