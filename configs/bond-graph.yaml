model: csp-lda
description: CSP into the bond graph classifier (Naebi and Feng 2023); its classifier also has a linear form.
voters:
  classical: {steps: [{name: scale}], classifier: {name: bond-graph, linear: false}}
