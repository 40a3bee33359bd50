model: selection-1
description: "Naebi et al. 2021, scenario 3: features of C3, chosen by BGA, into an ELM."
filterbank: {bands: [[8, 30]]}
voters:
  classical:
    steps:
      - {name: features, kinds: [time, frequency, autoregression, wavelet, spectrum]}
      - {name: search, groups: [[20, 8], [10, 6], [200, 20], [200, 30]], optimizer: bga}
