model: selection-1
description: "Naebi et al. 2021, scenario 6: 100 chosen samples of 10 rows from C3 and C4, then CSP."
needs: [C3, C4]
filterbank: {bands: [[20, 24], [24, 28]]}
voters:
  classical:
    steps:
      # rows 0-1: C3, C4 at 20-24 Hz; rows 2-3: at 24-28 Hz (eq. 58-67)
      - {name: sums, groups: [[0], [2], [1], [3], [0, 2], [1, 3], [0, 1], [2, 3], [0, 3], [2, 1]]}
      - {name: search, count: 100, csp: 10, optimizer: bga, generations: 10}
      - {name: csp, filters: 10}
