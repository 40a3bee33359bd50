model: deep-pooling
description: One spatial filter a band, a stride-5 temporal layer, and an ELM (Naebi and Feng 2023). Near chance.
needs: null
csp: {filters: 1, betas: [0], gammas: [0.01]}
voters: {classical: {spatial: true, formula: {pools: [5], pooling: mean}}}
