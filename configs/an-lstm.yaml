model: an-fbcsp
description: "An et al. 2023, baseline: filter-bank CSP and an LSTM."
voters: {network: {module: lstm, options: {width: 8}}}
