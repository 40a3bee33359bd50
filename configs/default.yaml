description: Start here. An SCS-CNN, a log-power network, covariance classifiers and the prior vote, on aligned mu and beta.
focus: motor
filterbank:
  bands: [[8, 30], [8, 10], [10, 13], [13, 18], [18, 24], [24, 30]]
voters:
  covariance:
    kind: covariance
    gamma: 0.1
    views:
      - {bands: first}
      - {bands: first, lags: 3}
      - {bands: rest, diagonal: 2.5}
  network: {kind: network, module: scs-cnn, options: {width: 8, blocks: 1}, bands: first, weight: 1.5, half_trials: 100}
  power:
    {kind: network, module: log-power, options: {segments: 8}, bands: rest, learn_bands: true, weight: 1.5, half_trials: 100}
  pooled: {kind: network, module: scs-cnn, bands: all, weight: 1.5, half_trials: 100, needs_pool: true}
  prior: {kind: prior, weight: 6}
csp: {most_rows: 8}
training: {steps: 150, most_epochs: 30, finetune_share: 0.6}
