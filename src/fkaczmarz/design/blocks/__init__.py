"""Blocks of rows in memory. Passes ask a block for its products, and never look at how it is held."""
