description: Start here. An SCS-CNN, a log-power network and covariance classifiers vote, on aligned mu and beta bands.
focus: motor
filterbank:
  bands: [[8, 30], [8, 10], [10, 13], [13, 18], [18, 24], [24, 30]]
covariance:
  views:
    - {bands: [0], lags: 3}
    - {bands: [1, 2, 3, 4, 5]}
network: {name: scs-cnn, bands: [0], width: 8, blocks: 1}
power: {name: log-power, bands: [1, 2, 3, 4, 5]}
training: {steps: 150}
