description: The best sum of two 4 Hz bands, then CSP and LDA (Naebi and Feng 2023).
filterbank:
  bands: [[4, 8], [8, 12], [12, 16], [16, 20], [20, 24], [24, 28], [28, 32], [32, 36], [36, 40]]
  seconds: 1
  sums: pairs
select: {bands: 1}
csp: {filters: 10, betas: [0], gammas: [0.01]}
voters:
  classical: {kind: classical, features: csp, classifier: {name: lda}}
