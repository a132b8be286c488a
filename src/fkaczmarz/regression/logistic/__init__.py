"""Newton's method, for every family whose loss is not a square. docs/classification.md describes it."""
