"""Logistic regression on factors, for two classes or many. docs/classification.md describes the method."""
