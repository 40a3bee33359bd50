model: wavelet-svm
description: The same wavelet features into k-NN (Iyzadpanahi et al. 2023).
voters:
  classical: {classifier: {name: knn, n_neighbors: 10, metric: cosine}}
