description: Narrow SCS-CNNs alone, on CSP filters that keep learning (An et al. 2023). Best with --pool.
focus: motor
network: {name: scs-cnn, voters: 3}
