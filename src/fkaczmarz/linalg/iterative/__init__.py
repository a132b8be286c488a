"""The recurrences of iterative methods."""
