model: d-acsp-v
description: "An et al. 2023, ablation: no vote."
voters: {network: {copies: 1}}
