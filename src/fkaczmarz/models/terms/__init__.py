"""Categories, covariates, scales and fixed effects, on their way into a fit and out of it."""
