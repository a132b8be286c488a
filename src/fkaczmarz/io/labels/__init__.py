"""The names of rows and columns, and matching two matrices by them."""
