description: Your own scikit-learn pipeline, on aligned 8-30 Hz; set voters.sklearn.estimator=FILE.py:FUNCTION.
voters:
  sklearn: {kind: sklearn, estimator: "eegdl.classical.spatial:csp_lda"}
