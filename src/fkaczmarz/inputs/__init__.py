"""Opening, matching and scaling U, V and y, the memory that they need, and their fingerprint."""
