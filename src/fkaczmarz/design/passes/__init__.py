"""What a pass over the rows of a design can compute."""
