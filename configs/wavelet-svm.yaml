description: db4 mu and beta features, PCA and an SVM (Iyzadpanahi et al. 2023).
needs: [C3, Cz, C4]
filterbank: {bands: [[0.5, 30]], seconds: 1, rate: null}
align: {mode: none, shrinkage: 1}
voters:
  classical:
    kind: classical
    features: signal
    steps:
      - {name: rhythms}
      - {name: features, kinds: [frequency, autoregression, higher-order, entropy], order: 4}
      - {name: scale}
      - {name: pca, n_components: 0.9}
    classifier: {name: svm, kernel: rbf}
