model: combination-csp
description: Lagrange coefficients of the best band sum, selected, into LDA (Naebi and Feng 2023). Near chance.
align: {shrinkage: 1}
voters:
  classical: {features: formula, steps: [{name: best, count: 30}]}
