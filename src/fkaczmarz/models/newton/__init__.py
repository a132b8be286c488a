"""Every other family, fitted by Newton's method and L-BFGS."""
