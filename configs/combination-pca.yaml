model: combination-csp
description: PCA of the best band sum's samples, into an ELM (Naebi and Feng 2023). Near chance.
align: {shrinkage: 1}
voters:
  classical: {features: signal, steps: [{name: pca}], classifier: {name: elm}}
