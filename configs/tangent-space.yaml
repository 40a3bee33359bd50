description: One band's covariance in the tangent space, then a linear classifier. Fast, and good on few trials.
voters:
  covariance: {kind: covariance}
