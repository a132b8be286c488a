"""Fits of every family, the model and its file, and prediction."""
