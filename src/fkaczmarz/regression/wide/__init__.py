"""The linear family, whose fit is one least-squares step: from a summary of the rows, or by conjugate gradients."""
