"""The linear family, fitted from a summary or by conjugate gradients."""
