"""The lasso, the elastic net and β ≥ 0: exact fits of a working set of columns, checked against all the others."""
