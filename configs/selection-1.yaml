description: "Naebi et al. 2021, scenario 1: 100 samples of one band at C3, chosen by BGA, into an ELM. Near chance."
needs: [C3]
filterbank: {bands: [[8, 12]], seconds: 1, rate: null}
align: {mode: none, shrinkage: 1}
voters:
  classical:
    kind: classical
    features: signal
    steps: [{name: search, count: 100, optimizer: bga}]
    classifier: {name: elm}
