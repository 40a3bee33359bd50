model: formula-coefficients
description: The root-interval classifier on pooled Lagrange polynomials (Naebi and Feng 2023). Near chance.
voters:
  classical: {steps: [{name: roots, step: 0.5}], classifier: {name: shared-intervals}}
