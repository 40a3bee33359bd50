model: an-acsp
description: "An et al. 2023, ablation: fixed regularisation."
csp: {betas: [0.2], gammas: [0.1]}
