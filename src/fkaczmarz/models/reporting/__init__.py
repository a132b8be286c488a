"""A model for a person to read: its summary, its table of coefficients and its picture."""
