model: an-svm
description: "An et al. 2023, baseline: filter-bank CSP and a random forest."
classical: {steps: [], classifier: {name: forest}}
