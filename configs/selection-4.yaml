model: selection-3
description: "Naebi et al. 2021, scenario 4: chosen features of C3 and C4."
needs: [C3, C4]
