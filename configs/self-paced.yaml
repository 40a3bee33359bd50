description: Gives commands without cues, from continuous recordings. It is what --self-paced trains.
focus: motor
filterbank:
  bands: [[8, 30], [8, 10], [10, 13], [13, 18], [18, 24], [24, 30]]
voters:
  covariance:
    kind: covariance
    gamma: 0.1
    penalty: 10
    temperature: 4
    views:
      - {bands: rest, diagonal: 2.5}
      - {bands: first, lags: 3}
      - {bands: first, segments: 3}
commands: {}
