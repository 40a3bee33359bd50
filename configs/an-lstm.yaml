model: an-fbcsp
description: "An et al. 2023, baseline: filter-bank CSP and an LSTM."
network: {name: lstm, width: 8}
