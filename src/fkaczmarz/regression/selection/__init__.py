"""Choosing a ridge: the grid, the fits along it, and their errors on rows that they have not seen."""
