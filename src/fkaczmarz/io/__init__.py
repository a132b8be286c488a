"""Reading and writing: every source becomes a store of numbers, and every output appears whole or not at all."""
