description: Start here. An SCS-CNN, a log-power network and covariance classifiers vote, on aligned mu and beta bands.
focus: motor
filterbank:
  bands: [[8, 30], [8, 10], [10, 13], [13, 18], [18, 24], [24, 30]]
covariance:
  gamma: 0.1
  views:
    - {bands: first}
    - {bands: first, lags: 3}
    - {bands: rest, diagonal: 2.5}
network: {name: scs-cnn, bands: first, width: 8, blocks: 1, weight: 1.5, half_trials: 100}
power: {name: log-power, bands: rest, segments: 8, learn_bands: true, weight: 1.5, half_trials: 100}
pooled: {name: scs-cnn, bands: all, width: 4, blocks: 2, weight: 1.5, half_trials: 100}
csp: {most_rows: 8}
training: {steps: 150, most_epochs: 30}
