model: an-acsp
description: "An et al. 2023, ablation: plain filter-bank CSP into the SCS-CNN."
csp: {betas: [0], gammas: [0]}
