model: selection-1
description: "Naebi et al. 2021, scenario 2: 100 samples of summed bands at C3. Near chance."
filterbank: {bands: [[8, 12], [20, 24]], sums: [[0, 1]]}
