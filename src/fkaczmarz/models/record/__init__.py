"""What a model remembers of its inputs, and holding new input to that."""
