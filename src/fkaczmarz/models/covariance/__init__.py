"""How sure the coefficients are: their standard errors, and which of them the data do not determine."""
