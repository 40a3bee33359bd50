description: Narrow SCS-CNNs alone, on CSP filters that keep learning (An et al. 2023). Best with --pool.
focus: motor
voters:
  network: {kind: network, module: scs-cnn, bands: all, copies: 3}
