model: an-d-acsp
description: "An et al. 2023, ablation: no vote and no quality filter."
csp: {quality: null}
