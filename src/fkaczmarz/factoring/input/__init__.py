"""From what the user passed to the rows that are factored or transformed."""
