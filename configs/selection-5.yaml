model: selection-3
description: "Naebi et al. 2021, scenario 5: chosen features of C3, Cz and C4."
needs: [C3, Cz, C4]
