"""Opening the user's sources, and matching their rows and columns."""
