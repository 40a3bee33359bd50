model: an-svm
description: "An et al. 2023, baseline: filter-bank CSP and a random forest."
voters: {classical: {steps: [], classifier: {name: forest}}}
