model: formula-coefficients
description: Stacked pooling of band samples into an ELM (Naebi et al. 2021).
voters:
  classical: {features: signal, formula: {pools: [5, 5, 5], pooling: max}, steps: [], classifier: {name: elm}}
