"""Writing groups of arrays, single arrays and tables."""
