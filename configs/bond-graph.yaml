model: csp-lda
description: CSP into the bond graph classifier (Naebi and Feng 2023); classical.classifier.linear=true for its linear form.
classical: {steps: [{name: scale}], classifier: {name: bond-graph, linear: false}}
