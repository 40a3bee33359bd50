"""The three kinds of voter: covariance, classical and network."""
