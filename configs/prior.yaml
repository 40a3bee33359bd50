description: Needs no labels. It knows where the motor cortex lies, and looks there for a drop in mu and beta power.
focus: motor
filterbank:
  bands: [[8, 30], [8, 10], [10, 13], [13, 18], [18, 24], [24, 30]]
voters:
  prior: {kind: prior}
