"""Dummies, products, fixed effects and groups, from the codes that a table was read as."""
