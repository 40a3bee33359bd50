description: CSP on 8-30 Hz with shrinkage LDA, the classic baseline.
csp: {filters: 6}
voters:
  classical: {kind: classical, features: csp, classifier: {name: lda}}
