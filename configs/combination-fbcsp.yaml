model: combination-csp
description: CSP on all 36 band sums, selection by mutual information, and LDA (Naebi and Feng 2023).
select: {bands: null}
csp: {filters: 4}
voters:
  classical: {steps: [{name: best, count: 20}]}
