"""PCA-Mahalanobis sensor fusion, after Pugh, Brewer and Kvam."""
