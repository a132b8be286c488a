"""Sparse matrices of any origin."""
