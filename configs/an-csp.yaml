model: an-fbcsp
description: "An et al. 2023, ablation: plain CSP on one band into the SCS-CNN."
filterbank: {bands: [[4, 28]]}
