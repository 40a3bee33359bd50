model: selection-6
description: "Naebi et al. 2021, scenario 7: 100 chosen samples of 18 rows from C3, Cz and C4, then CSP."
needs: [C3, Cz, C4]
filterbank: {bands: [[8, 12], [20, 24], [24, 28]]}
voters:
  classical:
    steps:
      # rows 0-2: C3, Cz, C4 at 8-12 Hz; rows 3-5: at 20-24 Hz; rows 6-8: at 24-28 Hz (eq. 58-75)
      - name: sums
        groups: [[3], [6], [5], [8], [3, 6], [5, 8], [3, 5], [6, 8], [3, 8], [6, 5],
                 [0], [2], [1], [4], [7], [6, 2], [3, 7], [4, 8]]
      - {name: search, count: 100, csp: 10, optimizer: bga, generations: 10}
      - {name: csp, filters: 10}
