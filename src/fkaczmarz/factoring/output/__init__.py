"""What ``fk factor`` writes: the store, in either format, and the plot."""
