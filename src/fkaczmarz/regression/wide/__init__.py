"""Fits that need no k × k matrix: by conjugate gradients, or in the dimension of the rows."""
