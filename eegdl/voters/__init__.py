"""The kinds of voter (covariance, network, classical, scikit-learn and prior), and the data that they learn from."""
