model: an-lstm
description: "An et al. 2023, baseline: filter-bank CSP and an LSTM behind a convolution."
voters: {network: {module: lstm-cnn, options: {width: 8}}}
