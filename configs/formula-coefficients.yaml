description: Pooled Lagrange coefficients of C3, Cz and C4 into an SVM (Naebi and Feng 2023). Near chance.
needs: [C3, Cz, C4]
filterbank:
  bands: [[4, 8], [8, 12], [12, 16], [16, 20], [20, 24], [24, 28], [28, 32], [32, 36], [36, 40]]
  seconds: 1
  rate: null
align: {mode: none, shrinkage: 1}
voters:
  classical:
    kind: classical
    features: formula
    formula: {window: 14, pools: [5], pooling: mean}
    steps: [{name: scale}]
    classifier: {name: svm}
