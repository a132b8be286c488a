"""Factoring X: a truncated SVD or PCA of a matrix that does not fit in memory."""
