"""Tables whose columns are categories, or are multiplied, read as one number for each cell."""
