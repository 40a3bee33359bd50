model: formula-coefficients
description: Stacked pooling of band samples into an ELM (Naebi et al. 2021).
formula: {pools: [5, 5, 5], pooling: max}
classical: {features: signal, steps: [], classifier: {name: elm}}
