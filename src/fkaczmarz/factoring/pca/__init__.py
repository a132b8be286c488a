"""Principal components and the truncated SVD."""
