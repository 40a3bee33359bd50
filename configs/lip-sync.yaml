description: Imagined lip shapes "A" and "M" - ICA, CSP, and svm, knn, lda, tree or bayes (Naebi and Feng 2023).
filterbank: {bands: [[4, 30]]}
voters:
  classical:
    kind: classical
    features: signal
    steps: [{name: ica}, {name: csp, filters: 6}, {name: scale}]
    classifier: {name: svm}
