"""One matrix from several files, stacked by rows."""
