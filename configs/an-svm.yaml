model: an-fbcsp
description: "An et al. 2023, baseline: filter-bank CSP and an SVM."
voters:
  network: null
  classical: {kind: classical, features: csp, steps: [{name: scale}], classifier: {name: svm}}
