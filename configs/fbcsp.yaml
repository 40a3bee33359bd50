description: Filter-bank CSP, the most informative features, and LDA.
filterbank:
  bands: [[8, 12], [12, 16], [16, 20], [20, 24], [24, 30]]
voters:
  classical:
    kind: classical
    features: csp
    steps: [{name: best, count: 12}]
    classifier: {name: lda}
