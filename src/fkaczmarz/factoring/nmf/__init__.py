"""Non-negative factors, in squared error."""
